"""Write resampled records to a large file, and time the command line on it with its peak memory."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from pyarrow import csv, parquet

from scripts.lib import problems, runner
from torchlocal.arguments import count

SPEC = Path(__file__).parent.parent / "census.toml"
PART_ROWS = 1_000_000
FORMATS, METHODS = ("parquet", "csv"), ("one-step", "certified")


def write(people: pd.DataFrame, path: Path, n: int) -> None:
    table, generator = pa.Table.from_pandas(people, preserve_index=False), np.random.default_rng(0)
    with (csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter)(path, table.schema) as writer:
        for start in range(0, n, PART_ROWS):
            writer.write_table(table.take(generator.integers(len(table), size=min(PART_ROWS, n - start))))


def drawn(n: int, decimals: int | None) -> pd.DataFrame:
    """Nine uniform columns and a label. Long numbers are the slowest to parse, and the dearest to keep."""
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (n, 9))
    table = pd.DataFrame(x if decimals is None else x.round(decimals)).add_prefix("x")
    return table.assign(y=(x.sum(1) / 3 + generator.logistic(size=n) > 0) * 1)


def drawn_spec(model: str) -> str:
    outcome = 'column = "y"' + ", positive = 1" * (model == "logistic")
    columns = "".join(f"x{i} = {{range = [-1, 1]}}\n" for i in range(9))
    return f'model = "{model}"\noutcome = {{{outcome}}}\n[columns]\n{columns}'


def read_seconds(path: Path) -> float:
    """Of Arrow's plain read, in a fresh process as the release is."""
    code = (
        "import sys, time; from pyarrow import csv; t = time.time(); csv.read_csv(sys.argv[1]); print(time.time() - t)"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", code, path])) for _ in range(2))


def release(path: Path, method: str, spec: Path = SPEC, term: str = "female") -> dict[str, Any]:
    command = [sys.executable, "-m", "torchlocal", "release", str(path), "--spec", str(spec), "--term", term]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [*command, "--epsilon", "1", "--delta", "1e-6", "--method", method, "--json"], stdout=subprocess.PIPE
    )
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.01)
    if process.returncode:
        sys.exit(process.returncode)
    found = json.load(process.stdout)[0]
    return {
        "format": path.suffix[1:],
        "file GB": path.stat().st_size / 1e9,
        "method": found["method"],
        "seconds": time.perf_counter() - start,
        "peak GB": peak / 1e9,
        "value": f"{found['value'] or np.nan:.4f}",
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--census", type=Path, help="folder with acs2018_ca.csv.gz; without it the rows are synthetic")
    parser.add_argument("--decimals", type=int, help="round the synthetic columns")
    parser.add_argument("--rows", type=count, default=2 * 10**7)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as folder:
        if options.census:
            people = problems.census_records("CA", options.census).rename(columns={"label": "PINCP_GT_50K"})
            spec, term = SPEC, "female"
        else:
            people, spec, term = drawn(PART_ROWS, options.decimals), Path(folder, "spec.toml"), "x0"
            spec.write_text(drawn_spec("logistic"))
        paths = {suffix: Path(folder, f"rows.{suffix}") for suffix in ("csv", *options.formats)}
        for path in paths.values():
            write(people, path, options.rows)
        plain = read_seconds(paths["csv"])
        table = pd.DataFrame(
            release(paths[each], how, spec, term) for each in options.formats for how in options.methods
        )
    table["over read_csv"] = table["seconds"] / plain
    print(f"{options.rows:,} rows; read_csv takes {plain:.1f} s; {runner.hardware()}\n\n{runner.markdown(table)}")


if __name__ == "__main__":
    main()
