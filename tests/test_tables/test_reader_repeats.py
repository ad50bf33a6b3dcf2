"""A person who is given twice is refused, and different people never are."""

import os
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pandas as pd
import polars as pl
import pytest
from encoded import rows

from torchlocal.rows import Group
from torchlocal.tables import repeats

COLUMNS = {"dose": {"range": [0, 9]}}
TABLE = pd.DataFrame({"dose": np.arange(10), "score": np.arange(10)})
KINDS = ["int64", "Int64", "category", "object", "string[python]", "string[pyarrow]", "int64[pyarrow]"]


@pytest.mark.parametrize("kind", KINDS)
def test_frames_that_share_rows(kind):
    table = TABLE.astype(kind)
    for pair in ([table, table], [table, table.copy(deep=False)], [table[:6], TABLE + 0, table[5:]]):
        with pytest.raises(ValueError, match="twice"):
            rows(pair, COLUMNS)
    for pair in ([table[:5], table[5:]], [table[::2], table[1::2]], [table[:5], TABLE[:5].copy()]):
        assert len(rows(pair, COLUMNS)) == 10


def test_rows_of_one_matrix():
    matrix = np.ones((10, 2))
    parts = [
        pd.DataFrame(part, columns=["dose", "score"], copy=False) for part in (matrix[:5], matrix[5:], matrix[::-3])
    ]
    assert len(rows(parts[:2], COLUMNS)) == 10
    with pytest.raises(ValueError, match="twice"):
        rows(parts[1:], COLUMNS)


def test_polars_frames_that_share_rows():
    table = pl.from_pandas(TABLE)
    lazy = table.lazy()
    for pair in ([table, table.clone()], [table[:6], table[5:]], [lazy, lazy], [table, lazy]):
        with pytest.raises(ValueError, match="twice"):
            rows(pair, COLUMNS)
    assert len(rows([table[:5], lazy.slice(5)], COLUMNS)) == 10


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_files_under_two_names(link, tmp_path):
    (folder := tmp_path / "folder").mkdir()
    TABLE.to_parquet(file := folder / "a.parquet")
    TABLE.to_parquet(twin := tmp_path / "twin.parquet")
    link(file, other := tmp_path / "b.parquet")
    assert len(rows([folder, twin], COLUMNS)) == 20
    for source in ([file, other], [folder, file], [folder, other], [folder, folder], tmp_path):
        with pytest.raises(ValueError, match="twice"):
            rows(source, COLUMNS)


@pytest.mark.parametrize("target", ["part", "."])
def test_a_link_to_a_folder_inside_the_folder(target, tmp_path):
    (tmp_path / "part").mkdir()
    TABLE.to_parquet(tmp_path / "part" / "a.parquet")
    os.symlink(tmp_path / target, tmp_path / "latest")
    with pytest.raises(ValueError, match="twice"):
        rows(tmp_path, COLUMNS)


@pytest.mark.parametrize(
    "kind, log", [("Delta", "_delta_log/0.json"), ("Hudi", ".hoodie/a"), ("Iceberg", "metadata/v1.metadata.json")]
)
def test_tables_that_keep_old_versions(kind, log, tmp_path):
    table = tmp_path / "table"
    for folder in (table / "data", (table / log).parent):
        folder.mkdir(parents=True)
    (table / log).touch()
    for file in (files := [table / "data" / "old.parquet", table / "data" / "new.parquet"]):
        TABLE.to_parquet(file)
    for source in (table, table / "data", tmp_path, files):
        with pytest.raises(ValueError, match=kind):
            rows(source, COLUMNS)
    assert len(rows(files[1], COLUMNS)) == 10


class Threads(Group):
    """Ranks that are threads."""

    def __init__(self, rank, slots, barrier):
        self.rank, self.size, self.slots, self.barrier = rank, len(slots), slots, barrier

    def add(self, local):
        self.slots[self.rank] = local
        self.barrier.wait()
        total = sum(self.slots)
        self.barrier.wait()
        return total


@pytest.mark.parametrize("shares, refused", [(["ab", "", "c"], False), (["ab", "", "cb"], True)])
def test_one_file_on_two_ranks(shares, refused, tmp_path):
    for name in "abc":
        (tmp_path / name).touch()
    slots, barrier = [0] * 3, Barrier(3, timeout=60)
    with ThreadPoolExecutor(3) as pool:
        stamps = [repeats.stamps([tmp_path / name for name in share]).values() for share in shares]
        done = [pool.submit(repeats.refuse_shared_files, stamps[i], Threads(i, slots, barrier)) for i in range(3)]
    assert ["twice" in str(rank.exception()) for rank in done] == [refused] * 3
    assert refused or [rank.result() for rank in done] == [None] * 3
