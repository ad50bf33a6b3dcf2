"""How long whole commands take, beside `python -c "import torch"`."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.lib import streaming
from torchlocal import Ledger

TURNS = 5
RELEASE = "release rows.csv --epsilon 1 --delta 1e-6 --term"
COMMANDS = {  # and the status that each must end with
    "--help": ("--help", 0),
    "ledger show": ("ledger show ledger.json", 0),
    "a mistake in the arguments": ("release rows.csv", 2),
    "a mistake in the spec": (f"{RELEASE} nothing --spec linear.toml", 1),
    "a linear release from 30,000 rows": (f"{RELEASE} x0 --spec linear.toml", 0),
    "a logistic release from 30,000 rows": (f"{RELEASE} x0 --spec logistic.toml", 0),
}


def measure() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        streaming.drawn(30_000, 4).to_csv(Path(folder, "rows.csv"), index=False)
        Ledger.create(Path(folder, "ledger.json"), 1, 1e-6)
        for model in ("linear", "logistic"):
            Path(folder, f"{model}.toml").write_text(streaming.drawn_spec(model))

        def seconds(arguments: list[str], status: int) -> float:
            start = time.perf_counter()
            done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
            if done.returncode != status:
                sys.exit(f"{' '.join(arguments)} ended with {done.returncode}: {done.stderr}")
            return time.perf_counter() - start

        runs = [(["-c", "import torch"], 0), *((["-m", "torchlocal", *c.split()], s) for c, s in COMMANDS.values())]
        plain, *times = np.median([[seconds(*run) for run in runs] for _ in range(TURNS)], axis=0)
    return pd.DataFrame({"command": list(COMMANDS), "seconds": times, "over import torch": np.divide(times, plain)})
