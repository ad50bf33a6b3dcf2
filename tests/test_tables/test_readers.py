"""A file as people really save it gives the result of a clean one, or an error that says where and why."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from study import SPEC, frame, value

from torchlocal.tables.cells import Notation

FRAME = frame()
EXPECTED = pytest.approx(value(FRAME), abs=1e-9)
CSV = FRAME.to_csv(index=False)
LINES = CSV.splitlines()


def joined(lines):
    return ("\n".join(lines) + "\n").encode()


def with_cell(column, text, row=10):
    changed = FRAME.astype(str)
    changed.loc[row, column] = text
    return changed.to_csv(index=False).encode()


SAME = {
    "plain": lambda: CSV.encode(),
    "gzip": lambda: gzip.compress(CSV.encode()),
    "byte-order mark": lambda: FRAME.drop(columns="id").to_csv(index=False).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda: FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda: CSV.encode("utf-16-be"),
    "Windows code page": lambda: CSV.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": lambda: CSV.replace("\n", "\r").encode(),
    "decimal commas": lambda: FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "thousands points": lambda: FRAME.to_csv(
        index=False, sep=";", float_format=lambda v: f"{v:_.2f}".replace(".", ",").replace("_", ".")
    ).encode(),
    "dollars": lambda: FRAME.to_csv(index=False, float_format="${:,.2f}".format).encode(),
    "title": lambda: joined(["sep=,", 'Turnout by age, "2026', "", *LINES]),
    "empty lines": lambda: joined([*LINES[:9], "", "  ", *LINES[9:], "", "\x1a"]),
    "code fence": lambda: joined(["Here it is:", "```csv", *LINES, "```", ""]),
    "spaces and case": lambda: CSV.upper().replace(",", " , ").encode(),
    "quotes": lambda: FRAME.to_csv(index=False, quoting=1).encode(),
    "padded codes": lambda: FRAME.assign(region=FRAME.region.map("{:03}".format)).to_csv(index=False).encode(),
    "codes with a point": lambda: FRAME.astype({"region": float}).to_csv(index=False).encode(),
    "decomposed accents": lambda: CSV.replace("é", "e\u0301").encode(),
    "a note over two lines": lambda: with_cell("id", "seen,\ntwice"),
}


@pytest.mark.parametrize("form", SAME)
def test_text_variants(form, tmp_path):
    (path := tmp_path / "study.csv").write_bytes(SAME[form]())
    assert value(path) == EXPECTED


def test_other_code_pages_are_matched_against_the_spec(tmp_path):
    (path := tmp_path / "study.csv").write_bytes(
        CSV.replace("téléphone", "звонок").replace("age", "возраст").encode("cp1251")
    )
    columns = {"age": {"column": "Возраст", "range": [18, 100]}, "arm": {"levels": ["control", "mail", "Звонок"]}}
    assert value(path, SPEC | {"columns": SPEC["columns"] | columns}) == EXPECTED


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["about age"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="data", startrow=3, startcol=1, index=False)


def labelled(path):
    coded = FRAME.assign(arm=FRAME.arm.map({"control": 0, "mail": 1, "téléphone": 2}))
    labels = {
        "arm": {0: "Control", 1: "Mail", 2: "Téléphone"},
        "region": {1: "north", 2: "south"},
        "age": {18: "youngest"},
    }
    coded.to_stata(path, version=118, write_index=False, value_labels=labels)


@pytest.mark.parametrize(
    "name, write",
    [
        (
            "study.parquet",
            lambda path: FRAME.astype({"arm": "category", "income": "float32"}).to_parquet(path, row_group_size=700),
        ),
        ("folder", lambda path: FRAME.to_parquet(path, partition_cols=["arm", "region"])),
        ("study.dta", lambda path: FRAME.to_stata(path, write_index=False)),
        ("labelled.dta", labelled),
        ("study.xlsx", workbook),
    ],
)
def test_other_formats(name, write, tmp_path):
    write(tmp_path / name)
    assert value(tmp_path / name) == pytest.approx(EXPECTED.expected, abs=1e-6)


@pytest.mark.parametrize(
    "name", [f"study.{suffix}" for suffix in ("parquet", "dta", "xlsx", "csv.gz", "feather", "sav", "sas7bdat", "xpt")]
)
def test_damaged_files(name, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(CSV.encode())[:900])
    with pytest.raises(ValueError, match=f"{name}: it cannot be read as"):
        value(tmp_path / name)


def test_frames():
    polars = pl.from_pandas(FRAME)
    mixed = FRAME.assign(
        region=[r if i % 2 else f"0{r}" for i, r in enumerate(FRAME.region)], age=FRAME.age.astype("Int64")
    )
    unused = FRAME.assign(arm=pd.Categorical(FRAME.arm, ["unused", "téléphone", "mail", "control"]))
    for source in (
        polars,
        polars.lazy(),
        polars.cast({"arm": pl.Categorical}),
        mixed,
        unused,
        [FRAME[:1000], FRAME[:0], polars[1000:]],
    ):
        assert value(source) == EXPECTED
    assert (
        value(FRAME.assign(voted=FRAME.voted == "yes"), SPEC | {"outcome": {"column": "voted", "positive": True}})
        == EXPECTED
    )


@pytest.mark.parametrize("streamed", [False, True])
def test_small_blocks_and_repeated_passes(streamed, tmp_path, monkeypatch):
    monkeypatch.setattr("torchlocal.tables.readers.delimited.BLOCK_BYTES", 40_000)
    monkeypatch.setattr("torchlocal.tables.source.STREAM_CACHE_BYTES", 0 if streamed else 10**9)
    (path := tmp_path / "study.csv").write_text(CSV, encoding="utf-8")
    assert value(path) == EXPECTED
    assert value(path, method="certified", epsilon=500) == pytest.approx(
        value(FRAME, method="certified", epsilon=500), abs=1e-9
    )
    path.write_bytes(with_cell("age", "secret", 2900))
    with pytest.raises(ValueError, match="line 2902"):
        value(path)


REFUSED = {
    "unlisted level": (with_cell("arm", "secret"), "column 'arm', line 12: the value is not a level"),
    "third outcome": (with_cell("voted", "secret"), "column 'voted', line 12: .*second value"),
    "not a number": (with_cell("age", "secret 40"), "column 'age', line 12: the value is not a finite number"),
    "overflow": (with_cell("age", "1e999"), "column 'age', line 12: the value is infinite"),
    "line after blanks": (b"Title\n\n" + with_cell("age", "secret").replace(b"\n5,", b'\n\n"5\n",'), "line 16"),
    "extra field": (joined([*LINES[:5], LINES[5] + ",secret", *LINES[6:]]), "line 6 has 7 fields"),
    "open quote": (
        joined([f"{LINES[0]},note", *(f"{line}," + '"secret' * (i == 9) for i, line in enumerate(LINES[1:]))]),
        "line 11.*quote",
    ),
    "no header": (joined(LINES[1:]), "no header names the columns"),
    "repeated column": (CSV.replace("id,", "age,", 1).encode(), "more than one column 'age'"),
    "totals": (joined([*LINES, "Total,9,9,,,"]), "line 3002: the last row"),
    "totals above empty cells": (joined([*LINES, "Total,9,9,,,", ",,,,,"]), "line 3002: the last row"),
    "line after a short empty row": (with_cell("age", "secret").replace(b"\n5,", b"\n,\n5,"), "line 13"),
    "text after a fence": (joined(["```", *LINES, "```", "Is this secret?"]), "code fence"),
    "rows after a fence": (joined(["```", *LINES[:9], "```", *LINES[9:]]), "code fence"),
    "ragged and not UTF-8": (joined(LINES) + b"secret\xe9\n", "line 3002 has 1 fields"),
    "header only": (joined(LINES[:1]), "no rows"),
    "empty": (b"", "empty"),
    "doubtful mark": (
        FRAME.assign(income="1.234").to_csv(index=False, sep=";").encode(),
        "column 'income', line 2: .*file.decimal",
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_errors_name_the_place_and_not_the_value(fault, tmp_path):
    content, message = REFUSED[fault]
    (path := tmp_path / "study.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message) as caught:
        value(path)
    assert "secret" not in str(caught.value) and caught.value.__context__ is None


@pytest.mark.parametrize(
    "notation, text, number",
    [
        (Notation(delimiter=","), "1,234", 1234),
        (Notation(delimiter=";"), "1,234", 1.234),
        (Notation(","), "1.234", 1234),
        (Notation("."), "1,234", 1234),
        (Notation(), "-1 234,5", -1234.5),
        (Notation(), "1.234.567", 1234567),
        (Notation(), "0,125", 0.125),
        (Notation("."), "1,5", None),
        (Notation(), "1,23,4", None),
        (Notation(), "1_0", None),
    ],
)
def test_numbers(notation, text, number):
    found = notation.number(text)
    assert (found and float(found[0])) == number


@pytest.mark.parametrize("column", ["arm", "age", "voted"])
@pytest.mark.parametrize("text", ["", " NA", "nan", "-99"])
def test_every_missing_value_drops_its_row_the_same_way(column, text, tmp_path):
    (path := tmp_path / "study.csv").write_bytes(with_cell(column, text))
    dropped = FRAME.assign(income=np.where(FRAME.id == 10, np.nan, FRAME.income))
    assert (
        value(path, SPEC | {"file": {"missing": [-99]}}) == pytest.approx(value(dropped), abs=1e-9) != EXPECTED.expected
    )


def test_formulas_without_saved_values_are_refused(tmp_path):
    FRAME[:20].assign(age="=40+2").to_excel(tmp_path / "study.xlsx", index=False)
    with pytest.raises(ValueError, match="column 'age', line 2: the formula has no saved value"):
        value(tmp_path / "study.xlsx")
