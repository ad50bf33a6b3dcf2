# Sourced by every script: makes .venv, and installs the project into it whenever pyproject.toml has changed.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
python="$root/.venv/bin/python"
if ! cmp -s "$root/pyproject.toml" "$root/.venv/installed.toml"; then
    echo "Installing into $root/.venv; the first time takes a few minutes." >&2
    "${PYTHON:-python3}" -m venv "$root/.venv"
    # PyPI's Linux wheel bundles CUDA. Set TORCH_INDEX to PyTorch's CPU index to fetch the small build instead.
    "$python" -m pip install --quiet ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} torch==2.13.0 >&2
    (cd "$root" && "$python" -m pip install --quiet --editable ".[dev]" >&2)
    cp "$root/pyproject.toml" "$root/.venv/installed.toml"
fi
export PYTHONPATH="$root${PYTHONPATH:+:$PYTHONPATH}"
