"""Replace one row or cell: either there is an input error, or n and every other row stay as they were, in silence."""

import csv
import gzip
import io
import json
import logging
import tempfile
import warnings
from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from encoded import feature, rows
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
HEADER = ["id", "arm", "dose", "score"]
COLUMNS = {
    "arm": {"equals": "mail"},
    "dose": {"range": [-1e13, 1e13]},
    "one": {"column": "dose", "equals": [1, "low"]},
}
LABELS = {"dose": {1: "low"}}
SIZE = 5

magnitudes = st.integers(-8, 12).map(lambda power: 10.0**power)
numbers = st.builds(
    lambda offset, scale, k: offset + scale * k, magnitudes | st.just(0), magnitudes, st.integers(-9, 9)
)
texts = st.sampled_from(
    ["", " ", "NA", "1", "01", "1.0", "1,5", "1.234", "é", "score", '"', "a\nb", "```", "2026-04-15"]
)
anything = st.one_of(
    st.none(),
    numbers,
    st.integers(-3, 3),
    texts,
    st.sampled_from([True, 2**70, float("inf"), date(2026, 4, 15), datetime(2026, 4, 15, 12)]),
)


def objects(table):
    return pd.DataFrame(table, columns=HEADER, dtype=object)


def typed(table):
    """Columns of one type each, as a binary format needs. A cell of another type is left empty."""
    frame = objects(table)
    number = frame.map(lambda cell: float(cell) if isinstance(cell, (int, float)) else np.nan).astype(float)
    return number.assign(arm=pd.Series([cell if isinstance(cell, str) else "" for cell in frame.arm], dtype=object))


def delimited(table, path, delimiter=",", pack=bytes):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([HEADER, *table])
    path.write_bytes(pack(text.getvalue().encode("cp1252")))


def json_lines(table, path):
    records = ({key: cell for key, cell in zip(HEADER, row, strict=True) if cell is not None} for row in table)
    path.write_text("\n".join(json.dumps(record, default=str) for record in records))


def workbook(table, path):
    book = openpyxl.Workbook()
    for row in [HEADER, *table]:
        book.active.append(row)
    book.save(path)


def partitioned(table, path):
    for i, (_, arm, dose, _) in enumerate(table):
        names = ("__HIVE_DEFAULT_PARTITION__" if cell is None else cell for cell in (arm, dose))
        (folder := path / "id={}/arm={}/dose={}".format(i, *names)).mkdir(parents=True)
        typed(table)[["score"]][i : i + 1].to_parquet(folder / "part.parquet")


def stata(table, path, **options):
    frame = typed(table).replace(np.inf, np.nan).astype({"dose": "float32"})
    frame.to_stata(path, write_index=False, value_labels=LABELS, **options)


WRITERS = {
    "a.csv": delimited,
    "a.tsv.gz": lambda table, path: delimited(table, path, "\t", gzip.compress),
    "a.jsonl": json_lines,
    "a.xlsx": workbook,
    "folder": partitioned,
    "a.parquet": lambda table, path: typed(table).to_parquet(path),
    "a.feather": lambda table, path: typed(table).to_feather(path),
    "a.dta": stata,
    "long.dta": lambda table, path: stata(table, path, version=118, convert_strl=["arm"]),
    "a.sav": lambda table, path: pyreadstat.write_sav(typed(table), str(path), variable_value_labels=LABELS),
    "a.por": lambda table, path: pyreadstat.write_por(
        typed(table).replace({"arm": {"é": "e", "a\nb": "a"}}), str(path)
    ),
    "a.xpt": lambda table, path: pyreadstat.write_xport(typed(table), str(path), file_format_version=5),
}
FRAMES = {
    "objects": objects,
    "categories": lambda table: objects(table).astype("category"),
    "sparse": lambda table: typed(table).astype({"dose": pd.SparseDtype("float32"), "score": ">f8"}),
    "polars": lambda table: pl.from_pandas(typed(table)),
    "polars objects": lambda table: pl.DataFrame(
        [pl.Series(name, cells, pl.Object) for name, *cells in zip(HEADER, *table, strict=True)]
    ),
}


def in_silence(source, capfd, caplog, **file):
    """The rows, or None for an input error."""
    capfd.readouterr()
    with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.DEBUG):
        warnings.simplefilter("always")
        try:
            found = rows(source, COLUMNS, **file)
        except ValueError as error:
            assert type(error) is ValueError and error.__context__ is None
            found = None
    assert not caught and not caplog.records and capfd.readouterr() == ("", "")
    return found


@pytest.mark.parametrize("form", [*WRITERS, *FRAMES])
@SEEDED
@given(
    offset=magnitudes,
    scale=magnitudes,
    row=st.integers(0, SIZE - 1),
    changes=st.dictionaries(st.integers(0, 3), anything, min_size=1),
    decimal=st.sampled_from([".", ","]),
)
@example(offset=0.1, scale=1.0, row=0, changes=dict.fromkeys(range(4)), decimal=".")
@example(offset=0.1, scale=1.0, row=SIZE - 1, changes=dict.fromkeys(range(4)), decimal=",")
@example(offset=0.1, scale=1.0, row=0, changes={2: 1}, decimal=",")
def test_one_row_decides_nothing_about_the_others(form, offset, scale, row, changes, decimal, capfd, caplog):
    doses = [1.0, 1, 1.234, offset + scale, offset - scale]
    table = [[i, ["post", "mail"][i % 2], doses[i], offset + scale * i] for i in range(SIZE)]
    neighbour = [list(cells) for cells in table]
    for column, cell in changes.items():
        neighbour[row][column] = cell
    is_text = form in ("a.csv", "a.tsv.gz", "folder")
    found = []
    for version in (table, neighbour):
        with tempfile.TemporaryDirectory() as folder:
            source = FRAMES[form](version) if form in FRAMES else Path(folder) / form
            if form in WRITERS:
                WRITERS[form](version, source)
            found.append(in_silence(source, capfd, caplog, decimal="." if is_text else decimal))
    assert len(found[0]) == SIZE
    assert found[1] is not None or any(cell is not None for cell in changes.values())
    if found[1] is not None:
        np.testing.assert_array_equal(*(np.delete(encoded, row, axis=0) for encoded in found))


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_two_stray_quotes_do_not_join_two_rows(delimiter, column, end, tmp_path):
    def read(*notes):
        table = [["arm", "dose", "score"], *(["mail", "1", "2"] for _ in notes)]
        for cells, note in zip(table, ["note", *notes], strict=True):
            cells.insert(column, note)
        (path := tmp_path / "a.txt").write_bytes("".join(delimiter.join(cells) + end for cells in table).encode())
        return rows(path, COLUMNS)

    assert len(read("tall", '6"', "")) == len(read('"1 High St, Flat 2\nLeeds, UK"', '6"', "")) == 3
    with pytest.raises(ValueError, match="line 2: .*quote"):
        read('"tall', '6"', "")


@pytest.mark.parametrize("key", ['a"', "a" * 5000])
def test_the_first_object_does_not_decide_the_format(key, tmp_path):
    records = [{key: ",arm,dose,score,"}, {"arm": "mail", "dose": 1, "score": 2}]
    (path := tmp_path / "a.txt").write_text("\n".join(map(json.dumps, records)))
    np.testing.assert_array_equal(rows(path, COLUMNS), [[np.nan] * 4, [1, 1, 1, 2]])


def test_a_cell_does_not_make_a_file_a_tar_archive(tmp_path):
    (path := tmp_path / "a.csv").write_text("dose,score,arm\n1,2,".ljust(256) + "gustar mucho\n")
    assert rows(path, COLUMNS).tolist() == [[0, 1, 1, 2]]


def test_a_broken_link_does_not_quote_its_folders_value(tmp_path):
    (tmp_path / "arm=secret").mkdir()
    (tmp_path / "arm=secret" / "a.parquet").symlink_to(tmp_path / "gone")
    with pytest.raises(FileNotFoundError) as caught:
        rows(tmp_path, COLUMNS)
    assert "secret" not in str(caught.value)


PIECES = [b"arm", b"dose", b"score", b"arm,dose,score\n", b"mail,1,2\n", b"```\n", b'{"arm":1,"dose":1,"score":1}\n']
PIECES += [
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\x1f\x8b",
    b"PK\x03\x04",
    b"\xff" * 4,
    *(bytes([c]) for c in b',;\t|"\r\n\0 1{'),
]


@settings(SEEDED, max_examples=300)
@given(
    pieces=st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=12),
    header=st.sampled_from([b"", b"arm,dose,score\n"]),
    file=st.sampled_from([{}, {"encoding": "utf-16"}, {"encoding": "cp932"}, {"delimiter": " "}]),
)
def test_any_bytes_give_rows_or_an_input_error(pieces, header, file, tmp_path, capfd, caplog):
    (path := tmp_path / "table").write_bytes(header + b"".join(pieces))
    in_silence(path, capfd, caplog, **file)


def test_a_stray_quote_does_not_end_at_the_next_rows_quoted_field(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        'id,height,city,score\n1,"5 ft,Leeds,3\n2,6 ft,"Paris, TX",4\n3,5 ft,York,5\n'
    )
    with pytest.raises(ValueError, match="line 2: .*quote"):
        feature(path, "id", {})
