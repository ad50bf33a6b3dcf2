"""What each format stores reaches the encoder as it was meant."""

import bz2
import gzip
import io
import lzma
import sys
import warnings
import zipfile
from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from encoded import feature, rows
from openpyxl.styles import Font

from torchlocal.tables.readers import calendars, sheets, streams, variables
from torchlocal.tables.readers.guard import guarded

TABLE = pd.DataFrame(
    {"arm": ["post", "mail", None, "mail"], "dose": [0.1, 2.0, None, 1.234], "score": [1.0, 2.0, None, 4.0]}
)
ARM, DOSE = {"levels": ["post", "mail"]}, {"range": [-10, 10]}
COLUMNS = {"arm": ARM, "dose": DOSE}
EXPECTED = [[0, 0.1, 1], [1, 2, 2], [np.nan] * 3, [1, 1.234, 4]]
CSV = TABLE.to_csv(index=False).encode()
JSONL = TABLE.to_json(orient="records", lines=True).encode()
DAYS = {"range": ["1950-01-01", "2030-01-01"]}
APRIL_15 = (date(2026, 4, 15) - date(1970, 1, 1)).days


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def saved(path, content):
    path.write_bytes(content)
    return path


def arrow_stream(path):
    table = pa.Table.from_pandas(TABLE)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write_table(table, max_chunksize=3)


PACKED = {
    "a.csv.bz2": bz2.compress(CSV),
    "a.csv.xz": lzma.compress(CSV.decode().encode("utf-16")),
    "two members.gz": gzip.compress(CSV[:20]) + gzip.compress(CSV[20:]),
    "mac.zip": zipped({"d/": "", "d/a.csv": CSV, "__MACOSX/d/._a.csv": "x", "d/.DS_Store": "x", "README.txt": "x"}),
    "no suffix.zip": zipped({"table": CSV}),
    "json.zip": zipped({"a.jsonl": JSONL}),
    "a.jsonl.gz": gzip.compress(JSONL),
    "json without a suffix": b"\xef\xbb\xbf" + JSONL.replace(b"\n", b"\r\n\r\n"),
    "keys vary.ndjson": b'{"score":1,"Dose":0.1,"arm":"post"}\n{"arm":"mail","dose":"2","score":2,"x":[]}\n{}\n'
    + JSONL.splitlines()[3],
    "short empty row.csv": CSV.replace(b",,", b","),
    "quoted empty row.csv": CSV.replace(b",,", b'""'),
    "empty row.tsv": CSV.replace(b",", b"\t"),
}
WRITERS = {name: lambda path, content=content: path.write_bytes(content) for name, content in PACKED.items()} | {
    "a.feather": TABLE.to_feather,
    "views.arrow": pl.from_pandas(TABLE).write_ipc,
    "categories.arrow": pl.from_pandas(TABLE).cast({"arm": pl.Categorical, "dose": pl.Float32}).write_ipc,
    "a.arrows": arrow_stream,
    "a.sav": lambda path: pyreadstat.write_sav(TABLE, str(path), row_compress=True),
    "a.zsav": lambda path: pyreadstat.write_sav(TABLE, str(path), compress=True),
    "a.por": lambda path: pyreadstat.write_por(TABLE, str(path)),
    "5.xpt": lambda path: pyreadstat.write_xport(TABLE, str(path), file_format_version=5),
    "8.xpt": lambda path: pyreadstat.write_xport(TABLE, str(path), file_format_version=8),
    "float.dta": lambda path: TABLE.fillna({"arm": ""}).astype({"dose": "f4"}).to_stata(path),
    "long 117.dta": lambda path: TABLE.fillna({"arm": ""}).to_stata(path, version=117, convert_strl=["arm"]),
    "long 119.dta": lambda path: TABLE.fillna({"arm": ""}).to_stata(path, version=119, convert_strl=["arm"]),
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows(name, tmp_path, monkeypatch):
    for module in ("stata", "variables", "jsonlines", "feather"):
        monkeypatch.setattr(f"torchlocal.tables.readers.{module}.CHUNK_ROWS", 2)
    monkeypatch.setattr(variables, "CELLS_AT_ONCE", 9)
    WRITERS[name](tmp_path / name)
    np.testing.assert_allclose(rows(tmp_path / name, COLUMNS), EXPECTED, rtol=1e-14)


@pytest.mark.parametrize(
    "cells",
    [
        np.array([0.1, 2, np.nan], ">f4"),
        np.array([0.1, 2, np.nan], np.longdouble),
        pd.arrays.SparseArray(np.array([0.1, 2, np.nan], "f4")),
        pd.arrays.SparseArray([0.1, 2, np.nan], fill_value=2.0),
        pd.arrays.SparseArray(["0.1", 2, None], dtype=object),
        pd.Categorical(["0.1", 2, None], ["unused", 2, "0.1"]),
        pd.Categorical(np.array([0.1, 2, np.nan], "f4")),
        pd.array([0.1, 2, None], "Float32"),
        np.array([np.float32(0.1), 2, pd.NA], object),
    ],
)
def test_column_types(cells):
    assert feature(pd.DataFrame({"dose": cells, "score": 1.0}), "dose", DOSE) == [0.1, 2, None]


def test_empty_rows_keep_their_places_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("torchlocal.tables.readers.delimited.BLOCK_BYTES", 64)
    doses = [None if i % 7 in (0, 1) or 40 < i < 90 else i % 10 for i in range(100)]
    lines = [",,,\n  \n" if dose is None else f'{dose},"1\n"\n\n' for dose in doses]
    assert feature(saved(tmp_path / "a.csv", "".join(["dose,score\n", *lines]).encode()), "dose", DOSE) == doses


def test_a_folders_values_are_read_each_by_itself(tmp_path):
    for name in ("007", "7", "__HIVE_DEFAULT_PARTITION__", "a%2Fb"):
        (tmp_path / f"arm={name}").mkdir()
        TABLE[["score"]][:1].to_parquet(tmp_path / f"arm={name}" / "part.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert feature(tmp_path, "arm", {"equals": "a/b"}) == [0, 0, None, 1]
    assert feature(tmp_path / "arm=007" / "part.parquet", "arm", DOSE) == [7]
    with pytest.raises(ValueError, match=r"file 4 \(arm=\*/part.parquet\), row 1"):
        feature(tmp_path, "arm", DOSE)


def test_spss_labels_and_declared_missing_values(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [1.0, 2, 9, 97], "site": ["N", "S", "X", "N"], "score": 1.0}),
        str(path := tmp_path / "a.sav"),
        variable_value_labels={"arm": {1: "post", 2: "mail", 9: "refused"}, "site": {"N": "north", "S": "süd"}},
        missing_ranges={"arm": [9, {"lo": 90, "hi": 99}], "site": ["X"]},
    )
    assert feature(path, "arm", ARM) == [0, 1, None, None]
    assert feature(path, "arm", DOSE) == [1, 2, None, None]
    assert feature(path, "site", {"levels": ["north", "süd"]}) == [0, 1, None, 0]


def test_statas_extended_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"arm": np.array([1, 2, "a"], object), "score": 1.0}),
        str(path := tmp_path / "a.dta"),
        variable_value_labels={"arm": {1: "post", 2: "mail", "a": "refused"}},
        missing_user_values={"arm": ["a"]},
    )
    assert feature(path, "arm", ARM) == [0, 1, None]
    assert feature(path, "arm", DOSE, missing=["post"]) == [None, 2, None]


def test_an_old_stata_file_in_another_code_page(tmp_path):
    word = "почта".encode("cp1251").decode("latin-1")
    table = pd.DataFrame({"arm": [word, "mail"], "code": [1, 2], "score": 1.0})
    table.to_stata(path := tmp_path / "a.dta", value_labels={"code": {1: word}})
    assert feature(path, "arm", {"equals": "почта"}) == [1, 0]
    assert feature(path, "code", {"equals": "почта"}, encoding="cp1251") == [1, 0]


def test_a_sas_data_set_with_its_catalogue(tmp_path):
    """ReadStat's C library wrote both files. The third score is the missing value .A."""
    with zipfile.ZipFile(Path(__file__).parents[1] / "stored" / "sas-with-catalogue.zip") as archive:
        archive.extractall(tmp_path)
    path = tmp_path / "trial.sas7bdat"
    assert feature(path, "arm", ARM) == [0, 1, None, 0]
    assert feature(path, "site", {"equals": "south"}) == [0, 1, None, 1]
    assert feature(path, "seen", DAYS) == [APRIL_15 - 1, APRIL_15, None, -3654]
    (tmp_path / "formats.sas7bcat").unlink()
    assert feature(path, "arm", {"levels": [1, 2]}) == [0, 1, None, 0]


@pytest.mark.parametrize("version", [5, 8])
def test_blank_rows_at_the_end_of_a_transport_file_count(version, tmp_path):
    table = pd.DataFrame({"arm": ["mail", "", ""], "score": ["1." + "0" * 90, "", ""]})
    pyreadstat.write_xport(table, str(path := tmp_path / "a.xpt"), file_format_version=version)
    assert feature(path, "arm", ARM) == [1, None, None]


def test_a_transport_file_is_whole_and_holds_one_data_set(tmp_path):
    pyreadstat.write_xport(pd.concat([TABLE] * 9), str(path := tmp_path / "a.xpt"), file_format_version=5)
    content = path.read_bytes()
    for changed, cause in (content + content[240:], "several data sets"), (content[:-30], "cut short"):
        with pytest.raises(ValueError, match=cause):
            rows(saved(path, changed), COLUMNS)


@pytest.mark.parametrize("moment", [date(2026, 4, 15), datetime(2026, 4, 15, 23, 59, 59)])
@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport", "xlsx"])
def test_dates(kind, moment, tmp_path):
    table, path = pd.DataFrame({"seen": np.array([moment, None], object), "score": 1.0}), tmp_path / f"a.{kind}"
    table.to_excel(path) if kind == "xlsx" else getattr(pyreadstat, f"write_{kind}")(table, str(path))
    assert feature(path, "seen", DAYS) == [APRIL_15, None]
    assert feature(path, "seen", {"equals": "2026-04-15"}) == [1, None]


@pytest.mark.parametrize(
    "calendar, number, moment",
    [
        (calendars.stata("%-tdDD/NN/CCYY"), -0.5, "1959-12-31"),
        (calendars.stata("%tw"), 53, "1961-01-08"),
        (calendars.stata("%tm"), -1, "1959-12-01"),
        (calendars.stata("%tq"), 5, "1961-04-01"),
        (calendars.stata("%th"), 3, "1961-07-01"),
        (calendars.stata("%ty"), 2026, "2026-01-01"),
        (calendars.stata("%tC"), (24211 * 86400 + 27) * 1000, "2026-04-15"),
        (calendars.spss("MOYR8"), 86400, "1582-10-15"),
        (calendars.sas("YYMMDD10."), 1, "1960-01-02"),
        (calendars.sas("DTDATE9."), 86400, "1960-01-02"),
    ],
)
def test_calendars(calendar, number, moment):
    found = calendar.moments(np.array([number, np.nan, 1e300]))
    assert found[0] == np.datetime64(moment) and np.isnat(found[1:]).all()


def test_numbers_for_a_stata_date_are_statas_own(tmp_path):
    table = pd.DataFrame({"seen": pd.to_datetime(["2026-04-15"]), "score": 1.0})
    table.to_stata(path := tmp_path / "a.dta", convert_dates={"seen": "td"})
    assert feature(path, "seen", {"range": [24000, 25000]}) == [24211]
    assert feature(path, "seen", {"equals": 24211}) == [1]
    with pytest.raises(ValueError, match="from 1960"):
        feature(path, "seen", {"range": [20000, 21000]})
    with pytest.raises(ValueError, match="dates and numbers"):
        rows(path, {"seen": DAYS, "late": {"column": "seen", "between": [24000, 25000]}})


def test_codes_among_dates(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"seen": [(APRIL_15 + 141428) * 86400.0, -99, 1e15], "score": 1.0}),
        str(path := tmp_path / "a.sav"),
        variable_format={"seen": "DATE11"},
        variable_value_labels={"seen": {1e15: "never"}},
    )
    assert feature(path, "seen", DAYS, missing=[-99, "never"]) == [APRIL_15, None, None]


def workbook(path, lines, change=lambda sheet: None, **options):
    book = openpyxl.Workbook(**options)
    sheet = book.active or book.create_sheet()
    for line in lines:
        sheet.append(line)
    change(sheet)
    book.save(path)
    return path


LINES = [["id", "dose", "note", "score"], [1, 5, "a", 1], [2, 6, "b", 1]]


@pytest.mark.parametrize("write_only", [False, True])
def test_a_workbooks_empty_rows_count_to_its_end(write_only, tmp_path):
    path = workbook(tmp_path / "a.xlsx", [*LINES[:2], [], LINES[2], [None] * 4], write_only=write_only)
    assert feature(path, "dose", DOSE) == [5, None, 6, None]


def test_formatting_far_below_a_table_is_not_people(tmp_path):
    path = workbook(tmp_path / "a.xlsx", LINES, lambda sheet: setattr(sheet["B5000"], "font", Font(bold=True)))
    assert feature(path, "dose", DOSE) == [5, 6]


@pytest.mark.parametrize("cells, refused", [("B2:B3", True), ("A2:B2", True), ("A2:A3", False), ("B2:C2", False)])
def test_merged_cells(cells, refused, tmp_path):
    path = workbook(tmp_path / "a.xlsx", LINES, lambda sheet: sheet.merge_cells(cells))
    if refused:
        with pytest.raises(ValueError, match=f"column 'dose' has merged cells at {cells}"):
            feature(path, "dose", DOSE)
    else:
        assert feature(path, "dose", DOSE) == [5, 6]


def test_a_merged_title_and_a_header_two_lines_high(tmp_path):
    lines = [["Title"], LINES[0], [None, None, "detail"], *LINES[1:]]
    path = workbook(tmp_path / "a.xlsx", lines, lambda sheet: [*map(sheet.merge_cells, ["A1:D1", "B2:B3", "D2:D3"])])
    assert feature(path, "dose", DOSE) == [5, 6]


def test_workbooks_past_the_limits(tmp_path, monkeypatch):
    with zipfile.ZipFile(workbook(path := tmp_path / "a.xlsx", LINES)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    for change, cause in [
        ({"xl/sharedStrings.xml": b" " * 2**25}, "expands past the limit of 16 MiB"),
        ({sheet: parts[sheet].replace(b'<row r="3"', b'<row r="2000000000"')}, "limit of 1,048,576 rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            feature(saved(path, zipped(parts | change)), "dose", DOSE)
    huge = parts | {sheet: parts[sheet].replace(b"A1:D3", b"A1:XFD1048576")}
    assert feature(saved(path, zipped(huge)), "dose", DOSE) == [5, 6]
    monkeypatch.setattr(sheets, "HELD_BYTES", 100)
    with pytest.raises(ValueError, match="shared strings"):
        feature(path, "dose", DOSE)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"a.csv": data})])
def test_a_repetitive_file_is_refused_only_past_both_limits(pack, tmp_path, monkeypatch):
    path = saved(tmp_path / "packed", pack(b"dose,score\n" + b"1,1\n" * 100_000))
    assert len(rows(path, {"dose": DOSE})) == 100_000
    monkeypatch.setattr(streams, "EXPANDED_BYTES", 1000)
    with pytest.raises(ValueError, match="expands past the limit"):
        streams.Text(path, None)
    monkeypatch.setattr(streams, "EXPANSION", 10**6)
    assert len(rows(path, {"dose": DOSE})) == 100_000


REFUSED = {
    "two.zip": (zipped({"a.csv": CSV, "b.txt": CSV}), "several tables"),
    "none.zip": (zipped({}), "no table"),
    "stata.zip": (zipped({"a.dta": "<stata_dta>"}), "a Stata file.*unpack"),
    "a.ods": (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
    "long.csv.gz": (gzip.compress(CSV + b"secret" * 2**21), "line is longer than the limit of 4 MiB"),
    "long.jsonl.gz": (gzip.compress(JSONL + b"secret" * 2**21), "line is longer than the limit of 4 MiB"),
    "cut.csv.xz": (lzma.compress(CSV)[:-20], "cut short"),
    "array.json": (b'[{"arm": "secret"}]', "line 1 is not one JSON object"),
    "broken.jsonl": (JSONL + b'{"arm": secret}', "line 5 is not one JSON object"),
    "deep.jsonl": (JSONL + b"[" * 100_000, "line 5 is not one JSON object"),
    "nested.jsonl": (JSONL + b'{"arm": ["secret"]}', "column 'arm', line 5: the value is a list"),
    "repeated.jsonl": (JSONL + b'{"arm": "post", "arm": "secret"}', "more than one column 'arm'"),
    "absent.jsonl": (JSONL.replace(b"dose", b"secret"), "column 'dose'; no line has such a key"),
    "code page.jsonl": (JSONL + b'{"arm": "secret\xe9"}', "file.encoding"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cause_and_no_cell(name, tmp_path):
    content, cause = REFUSED[name]
    with pytest.raises(ValueError, match=cause) as caught:
        rows(saved(tmp_path / name, content), COLUMNS)
    assert "secret" not in str(caught.value) and caught.value.__context__ is None


def test_a_lazy_frames_error_does_not_quote_a_cell():
    lazy = pl.LazyFrame({"dose": ["secret"], "score": [1]}).cast({"dose": pl.Int64})
    for source in (lazy, [lazy, TABLE]):
        with pytest.raises(ValueError, match="cannot be read") as caught:
            feature(source, "dose", DOSE)
        assert "secret" not in str(caught.value) and caught.value.__context__ is None


def test_only_the_readers_own_warnings_are_silenced():
    def reader():
        warnings.warn("secret", stacklevel=1)
        yield 1
        float("secret")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, items = (list(warnings.filters), sys.unraisablehook), guarded(reader(), "unreadable")
        assert next(items) == 1 and (warnings.filters, sys.unraisablehook) == before and not caught
    with pytest.raises(ValueError, match=r"^unreadable \(ValueError\)$"):
        next(items)
