"""Write the census records, resampled, to a large file, and time the command line on it with its peak memory."""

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


def release(path: Path, method: str) -> dict[str, Any]:
    command = [sys.executable, "-m", "torchlocal", "release", str(path), "--spec", str(SPEC), "--term", "female"]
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
        "seconds": round(time.perf_counter() - start),
        "peak GB": peak / 1e9,
        "value": f"{found['value'] or np.nan:.4f}",
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--census", type=Path, required=True, help="folder with acs2018_ca.csv.gz")
    parser.add_argument("--rows", type=count, default=10**8)
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args(argv)
    people = problems.census_records("CA", options.census).rename(columns={"label": "PINCP_GT_50K"})
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for path in (Path(folder, f"census.{suffix}") for suffix in options.formats):
            write(people, path, options.rows)
            rows += [release(path, method) for method in options.methods]
    print(f"{options.rows:,} rows; {runner.hardware()}\n\n{runner.markdown(pd.DataFrame(rows))}")


if __name__ == "__main__":
    main()
