"""Parsing a table once, and quickly, changes nothing that is read from it."""

import io
import itertools
import re
import threading
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from tqdm import tqdm

import torchlocal
from torchlocal.tables import keeping, numerals, progress, readers
from torchlocal.tables.cells import LIKE_THOUSANDS, PLAIN_NUMBER
from torchlocal.tables.readers.guard import overlapped, quietly

RNG = np.random.default_rng(0)
CODES = RNG.integers(-9, 99, 500).astype(float)


@pytest.mark.parametrize(
    "values, size",
    [
        (np.r_[CODES, np.nan, -0.0], 2),
        (CODES / 10, 2),
        (np.r_[CODES, 2049], 4),
        (RNG.uniform(-900, 900, 500).round(4), 4),
        (np.r_[CODES, 2**24 + 1], 8),
        (np.r_[0, 0.1 + 0.2, CODES], 8),
        (np.r_[CODES, 1e308, 5e-324], 8),
    ],
)
def test_packing_loses_no_bit(values, size):
    packed = keeping.Packed.of(values)
    assert packed.stored.element_size() == size and keeping._unpacked([packed]).tobytes() == values.tobytes()


def test_a_file_is_parsed_once_if_it_fits_and_gives_the_same_release_if_not(tmp_path, monkeypatch):
    pd.DataFrame({"x": RNG.normal(size=3000).round(2), "y": RNG.normal(size=3000)}).to_csv(tmp_path / "a.csv")
    spec, read, reads = {"model": "linear", "outcome": {"column": "y"}, "columns": {"x": {}}}, readers.read, []
    monkeypatch.setattr(readers, "read", lambda *given: reads.append(1) or read(*given))
    monkeypatch.setattr("torchlocal.tables.source.STREAM_CACHE_BYTES", 0)

    def release():
        return torchlocal.estimate(tmp_path / "a.csv", spec, term="x", epsilon=1, delta=1e-6, seed=0)

    first = release()
    assert len(reads) == 1
    monkeypatch.setattr(keeping, "KEPT_BYTES", 1000)
    assert release() == first and len(reads) > 5


def test_a_pass_that_is_left_unfinished_keeps_nothing():
    passes = keeping.kept(lambda: iter([np.ones((1, 70_000))] * 2))
    next(passes())
    assert [sum(part.size for part in passes()) for _ in range(2)] == [140_000] * 2


def test_a_cell_is_a_number_exactly_when_it_matches_the_pattern_whatever_stands_beside_it():
    short = ["".join(cell) for size in range(5) for cell in itertools.product("1.-+e", repeat=size)]
    for cell in [
        *short,
        "1.234",
        "-123.456",
        "0.123",
        "1.e12",
        "1e999",
        "1E5",
        "nan",
        "inf",
        " 1",
        "0x1",
        "1,234",
        "1\n",
    ]:
        plain = bool(re.fullmatch(PLAIN_NUMBER, cell))
        for beside in ("2.5", "1-1", "x."):
            found = numerals.read(pa.array(["9", cell, beside], pa.large_binary())[1:])
            assert found.numbers[0] == float(cell) if plain else np.isnan(found.numbers[0]), cell
            assert found.pointed[0] == (plain and "." in cell), cell
            assert found.like_thousands[0] == (plain and bool(re.fullmatch(LIKE_THOUSANDS, cell))), cell


def test_the_thread_that_reads_ahead_rests_between_results():
    busy = threading.Event()

    def slow():
        for item in (1, 2, 3):
            busy.set()
            time.sleep(0.02)
            busy.clear()
            yield item

    assert [(item, busy.is_set()) for item in overlapped(abs, slow())] == [(1, False), (2, False), (3, False)]


def test_one_bar_counts_rows_and_then_only_rises():
    bar = tqdm(file=io.StringIO(), bar_format=progress.READING)
    shown, lines = progress.Progress(bar), []
    for _ in range(7):
        shown.advance(100)
        lines.append(str(bar))
        shown.end_pass()
    assert lines[0].startswith("reading: 100 rows")
    assert [int(re.search(r"(\d+)%", line)[1]) for line in lines[1:]] == [40, 60, 80, 99, 99, 99]


def test_the_warning_filters_are_left_alone_while_that_thread_runs(monkeypatch):
    filters = []
    monkeypatch.setattr("warnings.simplefilter", filters.append)
    assert quietly(lambda: list(overlapped(lambda item: quietly(item.__abs__, ""), iter([-1, -2]))), "") == [1, 2]
    assert filters == ["ignore"]


def test_reading_goes_on_where_no_thread_may_start(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert list(overlapped(abs, iter([-1, -2]))) == [1, 2]


@pytest.mark.parametrize("failures", [1, 2])
def test_no_item_is_lost_when_threads_can_start_again(monkeypatch, failures):
    start, attempts = threading.Thread.start, []

    def limited(thread):
        attempts.append(thread)
        if len(attempts) <= failures:
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", limited)
    assert list(overlapped(abs, iter(range(1, 7)))) == [1, 2, 3, 4, 5, 6]
