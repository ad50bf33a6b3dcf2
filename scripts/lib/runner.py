"""Running cells of measurements in parallel, so that an interrupted run resumes where it stopped."""

import argparse
import multiprocessing
import os
import platform
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

Task = Callable[[], list[dict[str, Any]]]


def arguments(description: str | None, out: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results") / out, help="folder for the results")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="worker processes")
    parser.add_argument("--quick", action="store_true", help="a tiny run, only to check that everything works")
    return parser


def run(tasks: Mapping[str, Task], folder: Path, jobs: int, resume: bool = True) -> pd.DataFrame:
    """Every task's rows. Each is saved under its name when it ends, and is not run again."""
    (cells := folder / "cells").mkdir(parents=True, exist_ok=True)
    paths = {name: cells / f"{name}.csv" for name in tasks}
    waiting = [name for name in tasks if not (resume and paths[name].exists())]
    with tqdm(total=len(tasks), initial=len(tasks) - len(waiting), unit="cell", disable=None) as bar:
        if jobs == 1:
            for name in waiting:
                _save(tasks[name], paths[name])
                bar.update()
        else:
            os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
            pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
            try:
                for future in as_completed([pool.submit(_save, tasks[name], paths[name]) for name in waiting]):
                    future.result()
                    bar.update()
            finally:
                pool.shutdown(cancel_futures=True)
    return pd.concat([pd.read_csv(path) for path in paths.values()], ignore_index=True)


def _save(task: Task, path: Path) -> None:
    draft = path.with_suffix(".draft")
    pd.DataFrame(task()).to_csv(draft, index=False)
    draft.replace(path)


def markdown(table: pd.DataFrame, digits: int = 2) -> str:
    def cell(value: Any) -> str:
        return ("–" if pd.isna(value) else f"{value:.{digits}f}") if isinstance(value, float) else str(value)

    lines = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)


def hardware() -> str:
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, torch {torch.__version__}"
    )
