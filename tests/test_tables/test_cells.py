"""What a cell means under a spec: its value, or an error that names the cause and never the cell."""

import datetime as dt
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from encoded import batch_of

from torchlocal.tables import compiling
from torchlocal.tables.chunks import Chunk, from_values, labelled, row_places
from torchlocal.tables.columns import Numeric
from torchlocal.tables.encoder import Encoder
from torchlocal.tables.spec import Spec

NUMBER = {"range": [-1e12, 1e12]}
DAYS = {"range": ["1900-01-01", "2100-01-01"]}
MARCH_14 = dt.date(2026, 3, 14)
DAY = 20526


def load(entry, **file):
    return Spec.load({"model": "robust", "outcome": {"column": "y"}, "columns": {"x": entry}, "file": file})


def read(cells, entry, delimiter=",", **file):
    """For each cell its number or group, or None if its row is dropped."""
    spec, cells = load(entry, **file), from_values(cells) if isinstance(cells, list) else cells
    x, _, kept, *_ = batch_of(spec, {"x": cells, "y": pa.array([0.5] * len(cells))}, delimiter)
    x = compiling.domain(spec.columns[0]).project(x).numpy()
    values = x[:, 0] if isinstance(spec.columns[0], Numeric) else x @ np.arange(1, x.shape[1] + 1)
    return [value if kept is None or kept[i] else None for i, value in enumerate(values.tolist())]


def refused(cause, cells, entry, **file):
    with pytest.raises(ValueError, match=cause) as caught:
        read(cells, entry, **file)
    return str(caught.value)


@pytest.mark.parametrize("decimal", [".", ","])
def test_typed_numbers_do_not_depend_on_the_decimal_mark(decimal):
    cells = [1, 1.0, True, np.True_, Decimal("1.000"), 1.234, Decimal("1.234"), np.float32(0.1), np.float16(0.1)]
    assert read(cells, NUMBER, decimal=decimal) == [1, 1, 1, 1, 1, 1.234, 1.234, 0.1, 0.1]
    assert read(cells, {"levels": [0.1, 1, 1.234]}, decimal=decimal) == [1, 1, 1, 1, 1, 2, 2, 0, 0]


@pytest.mark.parametrize("entry", [NUMBER, DAYS, {"equals": 1}, {"levels": ["a", "2026-03-14"]}])
def test_every_kind_of_nothing_is_missing(entry):
    cells = [None, math.nan, np.float32("nan"), pd.NA, pd.NaT, np.datetime64("NaT", "s"), Decimal("NaN"), "", "NA"]
    assert read(cells, entry) == [None] * len(cells)
    assert read(pa.nulls(2), entry) == read(pa.nulls(2).dictionary_encode(), entry) == [None, None]


POOL = [1, 1.0, True, "1", "01", "1.0", "1,000", "1.000", 1000, 0.1, np.float32(0.1), None, "a", "3%", "(1)", b"\xe9"]
POOL += [MARCH_14, "14/03/2026", "03/14/2026", "01/02/2026", 20260314, "14 Mar 26"]


@pytest.mark.parametrize("file", [{}, {"decimal": ",", "date_order": "mdy", "missing": [1000]}])
@pytest.mark.parametrize("entry", [NUMBER, DAYS, {"equals": [1, 0.1]}, {"equals": "2026-02-01"}])
def test_a_neighbour_can_only_turn_a_cell_into_an_error(entry, file):
    def attempt(cells):
        try:
            return read(cells, entry, **file)
        except ValueError:
            return None

    alone = [attempt([cell]) for cell in POOL]
    for i, first in enumerate(POOL):
        for j, second in enumerate(POOL):
            if (both := attempt([first, second])) is not None:
                assert alone[i] and alone[j] and both == alone[i] + alone[j], (first, second)


def test_values_that_no_row_uses_raise_nothing():
    cells = pa.DictionaryArray.from_arrays([1, None, 3], ["secret", "1", "001", None, "01/02/26", "5%"])
    assert read(cells, NUMBER) == read(cells, {"equals": "1"}) == [1, None, None]


def test_long_codes_keep_every_digit():
    code = 10**30 + 1
    assert read([str(code), str(code + 1), code, code + 1], {"equals": str(code)}) == [1, 0, 1, 0]
    assert read([2**53, 2**53 + 1, 0.5], {"equals": 2**53 + 1}) == [0, 1, 0]


@pytest.mark.parametrize(
    "cells, entry, expected",
    [
        (["01", "02", "10"], {"equals": 1}, [1, 0, 0]),
        (["1", "1.0", "true", 1, "2"], {"equals": 1}, [1, 1, 1, 1, 0]),
        (["1", "01", "002"], {"levels": [1, 2]}, [0, 0, 1]),
        (["42", 42, "43"], {"equals": "042"}, [1, 1, 0]),
        (["042", "0042"], {"levels": ["042", "0042"]}, [0, 1]),
        (["250.00", "250.0", "250"], {"levels": ["250", "250.0", "250.00"]}, [2, 1, 0]),
        (["01", "1", 1], {"levels": [1, "01"]}, [1, 0, 0]),
        (["042", "0042", "7"], {"equals": ["042", "0042"]}, [1, 1, 0]),
        (["042", "0042", "42", "NA"], {"equals": "042", "exact": True}, [1, 0, 0, None]),
        (["042", "0042", "42"], {"equals": "042", "exact": False}, [1, 1, 1]),
        (["042", "0042", "7"], {"equals": 7}, [0, 0, 1]),
        (["042", "0042", "7"], {"levels": ["042", "0042"], "other": "0042"}, [0, 1, 1]),
        (["1,5", "1,50", "2"], {"equals": "1,5", "exact": False}, [1, 1, 0]),
        (["1", "1.0", "TRUE", "0"], {"equals": True}, [1, 1, 1, 0]),
        (["0", "0.00", "12.50"], {"equals": 0}, [1, 1, 0]),
        (["$5.00", "$5", "$6"], {"equals": 5}, [1, 1, 0]),
        (["1", "1.00", "2"], {"levels": [1.0, 2.0]}, [0, 0, 1]),
        (["1", "01", "2", "7"], {"levels": [1, 2], "other": 1}, [0, 0, 1, 0]),
    ],
)
def test_codes_with_zeros(cells, entry, expected):
    assert read(cells, entry) == expected


@pytest.mark.parametrize(
    "cells, entry",
    [
        (["042", "0042"], {"equals": "042"}),
        (["42", "042"], {"equals": 42}),
        (["250.0", "250.00"], {"equals": 250.0}),
        (["250", "250.0"], {"equals": "250"}),
        (["250", "250.00", "250.0"], {"equals": 250}),
        (["042", "0042"], {"levels": ["042", "043"]}),
        (["42"], {"levels": ["042", "0042"]}),
        ([42], {"levels": ["42", "042"]}),
    ],
)
def test_codes_that_zeros_may_tell_apart_are_not_merged(cells, entry):
    message = refused("zeros", cells, entry)
    assert "42" not in message and "250" not in message


@pytest.mark.parametrize("positive", [1, "1"])
def test_spellings_of_an_outcome_are_one_class_if_it_has_another(positive):
    def outcomes(*cells):
        outcome = {"column": "y", "positive": positive}
        spec = Spec.load({"model": "logistic", "outcome": outcome, "columns": {"x": NUMBER}})
        return batch_of(spec, {"x": pa.array([0] * len(cells)), "y": pa.array(cells)}).y.tolist()

    assert outcomes("1", "01", "1.0", "0", "00") == [1, 1, 1, 0, 0]
    with pytest.raises(ValueError, match="zeros"):
        outcomes("1", "01")


def test_a_level_with_a_comma_is_text_where_the_mark_is_a_point():
    assert read(["1,0", "1", "1,2"], {"equals": "1,0"}, decimal=".") == [1, 0, 0]


def test_spellings_are_remembered_from_chunk_to_chunk():
    spec = load({"equals": "042"})
    encoder = Encoder(spec.columns, spec.file, {})
    encoder.encode(Chunk({"x": pa.array(["042"]), "y": pa.array([0])}, row_places(0)))
    with pytest.raises(ValueError, match="row 2: .*zeros"):
        encoder.encode(Chunk({"x": pa.array(["0042"]), "y": pa.array([0])}, row_places(1)))


def test_a_missing_code_may_differ_from_a_level_in_zeros_alone():
    assert read(["0", "00", "1"], {"levels": [0, 1]}, missing=["00"]) == [0, None, 1]
    assert read(["00", "1"], NUMBER, missing=["00"]) == [None, 1]
    assert read(["00", "0"], NUMBER, missing=["00", 0]) == [None, None]
    refused("zeros", ["00", "0"], NUMBER, missing=["00"])
    assert read(["9", "09", 9], {"levels": [1, 9]}, missing=[9]) == [1, 1, 1]


def test_a_doubtful_mark_that_decides_a_level_is_an_error():
    refused("file.decimal", ["1.000", "500"], {"equals": 1000}, delimiter=";")
    assert read(["1.000", "500"], {"equals": 1000}, ";", decimal=",") == [1, 0]
    assert read(["1.000", "2.000"], {"equals": 1}, ";") == [1, 0]


@pytest.mark.parametrize("width", [np.float16, np.float32])
@pytest.mark.parametrize("form", ["plain", "dictionary", "objects"])
def test_levels_stored_as_narrow_floats(width, form):
    numbers = np.array([0.1, 1 / 3, 4112, -99.9], width)
    cells = {
        "plain": pa.array(numbers),
        "dictionary": pa.DictionaryArray.from_arrays([0, 1, 2, 3], pa.array(numbers)),
        "objects": list(numbers),
    }[form]
    assert read(cells, {"levels": [0.1, 1 / 3, 4112]}, missing=[-99.9]) == [0, 1, 2, None]
    assert read(cells, {"between": [0.1, 4112]}, missing=[-99.9]) == [1, 1, 1, None]


def test_what_float32_does_to_a_code():
    widened = float(np.float32(0.1))
    assert read([widened, str(widened), 0.1000001], {"equals": 0.1}) == [1, 1, 0]
    assert read(pa.array([999999999.0, 1], pa.float32()), NUMBER, missing=[999999999]) == [None, 1]
    refused("too narrow", pa.array([2.0**24], pa.float32()), {"levels": [2**24, 2**24 + 1]})


@pytest.mark.parametrize(
    "codes", [pa.array([1, 2, 9, None]), pa.array([1, 2, 9, None], pa.float32()), [1.0, 2, 9, None]]
)
def test_each_entry_reads_a_label_or_a_code_for_itself(codes):
    cells = labelled(from_values(codes) if isinstance(codes, list) else codes, {1: "Low", 2: "high", 9: "Refused"})
    assert read(cells, {"equals": "low"}) == read(cells, {"equals": 1}) == [1, 0, 0, None]
    assert read(cells, NUMBER, decimal=",") == [1, 2, 9, None]
    for missing in ("refused", 9):
        assert read(cells, NUMBER, missing=[missing]) == [1, 2, None, None]
        assert read(cells, {"levels": ["high", 1]}, missing=[missing]) == [1, 0, None, None]
        assert read(cells, {"levels": [1, 2, "refused"]}, missing=[missing]) == [0, 1, 2, None]


def test_labels_of_text_codes():
    cells = labelled(from_values(["m ", "f", ".a", 3]), {"m": "male", ".a": "refused", 3: "male"})
    assert read(cells, {"equals": "male"}, missing=["refused"]) == [1, 0, None, 1]
    assert read(labelled(from_values([".a", 3]), {".a": "refused"}), NUMBER, missing=["refused"]) == [None, 3]


def test_labels_that_are_other_codes():
    children = labelled(pa.array([1, 2, 3]), {1: "0", 2: "1", 3: "2+"})
    assert read(children, {"levels": [0, 1, "2+"]}) == [0, 1, 2]
    assert read(children, {"equals": "1"}) == [0, 1, 0]
    refused("label", children, {"equals": 1})


SPELLINGS = """2026-03-14|2026-3-14|2026/03/14|2026.03.14|2026-Mar-14|20260314|2026年3月14日|2026-03-14 00:00:00
2026-03-14T00:00:00.000Z|2026-03-14 23:59:59+09:00|2026-03-14 00:30 UTC|14 Mar 2026|14th of March, 2026|March 14, 2026
Mar. 14 2026|Saturday, March 14, 2026|Sat, 14 Mar 2026 09:30:00 GMT|14-Mar-2026|14MAR2026|14MAR2026:00:00:00|14.03.2026
14. 3. 2026|14/03/2026|03/14/2026|3/14/2026 12:00:00 AM|3-14-2026 1:05 pm""".replace("\n", "|").split("|")
LATE = pd.Timestamp("2026-03-14 23:30")
STORED = [
    *([text] for text in SPELLINGS),
    *([value] for value in (MARCH_14, LATE, LATE.tz_localize("America/Lima"), LATE.to_pydatetime(), 20260314)),
    [np.datetime64("2026-03-14")],
    pa.array([MARCH_14]),
    pa.array([MARCH_14], pa.date64()),
    pa.array([MARCH_14]).dictionary_encode(),
    *(pa.array([LATE], pa.timestamp(unit)) for unit in ("s", "ms", "us", "ns")),
    *(pa.array([LATE.tz_localize(zone)], pa.timestamp("us", zone)) for zone in ("UTC", "America/Lima", "-05:30")),
    pa.array([pd.Timestamp("2026-03-14", tz="Asia/Tokyo")]),
]


@pytest.mark.parametrize("cells", STORED)
def test_a_date_is_one_value_however_it_is_stored(cells):
    assert read(cells, DAYS) == [DAY]
    assert read(cells, {"equals": MARCH_14}) == read(cells, {"between": ["2026-03-01", MARCH_14]}) == [1]
    assert read(cells, {"levels": ["2026-03-13", "15 Mar 2026", "14 March 2026"]}) == [2]
    assert read(cells, {"bins": ["2026-03-14", "2026-03-15"]}) == [1]
    assert read(cells, DAYS, missing=[MARCH_14]) == read(cells, {"equals": "2026-01-01"}, missing=[MARCH_14]) == [None]


@pytest.mark.parametrize(
    "value", [*SPELLINGS[:5], "14MAR2026", "03/14/2026", pd.Timestamp(MARCH_14), np.datetime64(MARCH_14)]
)
def test_a_date_is_one_value_however_the_spec_writes_it(value):
    cells = [LATE, "2026-03-15"]
    assert read(cells, {"equals": value}) == read(cells, {"between": ["2026-01-01", value]}) == [1, 0]


def test_dates_as_days():
    cells = [MARCH_14, "1969-12-31", pd.Timestamp("1969-12-31 23:00"), dt.date.max, dt.date.min]
    assert read(cells, {"range": [-10, 30_000]}) == [DAY, -1, -1, 30_000, -10]


def test_terms_of_dates_are_readable():
    assert load({"bins": [MARCH_14, "1 Apr 2026"]}).terms[:2] == ["x[2026-03-14 to 2026-04-01]", "x[2026-04-01+]"]
    assert load({"levels": [dt.date(2026, 1, 1), pd.Timestamp(MARCH_14)]}).terms[0] == "x[2026-03-14]"


def test_a_level_with_a_time_is_that_time_alone():
    cells = [MARCH_14, "2026-03-14T12:00:00", pd.Timestamp("2026-03-14 12:00"), LATE]
    assert read(cells, {"equals": "2026-03-14 00:00"}) == [1, 0, 0, 0]
    assert read(cells, {"levels": ["2026-03-14", "14 Mar 2026 12:00 pm"]}) == [0, 1, 1, 0]


@pytest.mark.parametrize("entry", [DAYS, {"range": [0, 30_000]}, {"equals": "2026-02-01"}, {"equals": "2026-03-14"}])
def test_other_rows_never_settle_the_order(entry):
    message = refused("row 2: .*order.*file.date_order", ["14/03/2026", "01/02/2026"], entry)
    assert "2026" not in message
    refused("row 2: .*not in the order", ["14/03/2026", "03/14/2026"], entry, date_order="dmy")


def test_the_spec_settles_the_order():
    cells = ["01/02/2026", "02.01.2026", "2026-02-01", "05/05/2026"]
    assert read(cells, {"equals": "2026-02-01"}, date_order="dmy") == [1, 0, 1, 0]
    assert read(cells, {"equals": "01/02/2026"}, date_order="mdy") == [1, 0, 0, 0]


def test_a_level_spelt_as_in_the_file_needs_no_order():
    assert read(["01/02/2026", "1/2/2026", "02/01/2026", "13/01/2026"], {"equals": "01/02/2026"}) == [1, 1, 0, 0]
    assert read(["14/03/26", "15/03/26"], {"equals": "14/03/26"}) == [1, 0]
    assert read(["2026-03-14", "never", "-9"], {"equals": "2026-03-14"}) == [1, 0, 0]
    assert read([MARCH_14, "never"], {"equals": "never"}) == [0, 1]
    assert read(["1234-05-06", "1234-56-78"], {"equals": "1234-05-06", "exact": True}) == [1, 0]


@pytest.mark.parametrize(
    "cell, entry, cause",
    [
        *((text, entry, "two-digit") for text in ("14/03/26", "14-Mar-26") for entry in (DAYS, {"equals": MARCH_14})),
        *(
            (cell, {"equals": MARCH_14}, "cannot be read as a date")
            for cell in ("14 mars 2026", "14 March", "March 2026", 46095, "2026-03-14 25:00", "2026-W11-6", "2026-073")
        ),
        ("14/3/26", {"equals": "14/03/26"}, "two-digit"),
        (MARCH_14, {"equals": "14/03/26"}, "no level is a full date"),
        (MARCH_14, {"equals": 20260314}, "no level is a full date"),
        (MARCH_14, {"equals": "3-14"}, "no level is a full date"),
        ("2026-02-01", {"equals": "01/02/2026"}, "order"),
        ("2026-02-30 12:00:00", DAYS, "cannot be read as a date"),
        (46095, DAYS, "different starts"),
        (np.float32(20260315), DAYS, "different starts"),
        (MARCH_14, {"range": [18, 100]}, "days since 1970"),
        (MARCH_14, {"range": [20260101, 20261231]}, "days since 1970"),
        ("2026-03-14", {"bins": [2025, 2026]}, "days since 1970"),
    ],
)
def test_a_date_that_cannot_be_settled_is_an_error(cell, entry, cause):
    assert str(cell) not in refused(cause, [cell], entry).replace("as 2026-03-14", "")


@pytest.mark.parametrize(
    "text",
    ["0000-00-00", "99/99/9999", "99999999", "2025-11", "before 2020", "15.03.26", "2026-02-30", "15 okt 2026 14:00"],
)
def test_a_text_that_cannot_be_the_listed_date_is_another_value(text):
    assert read(["2026-03-14", text], {"equals": "2026-03-14"}) == [1, 0]
    assert read(["2026-03-14", MARCH_14, text], {"equals": text}) == [0, 0, 1]


def test_a_date_among_numbers_is_an_error():
    refused("row 2: the value is a date", ["12", "2026-03-14"], NUMBER)


def test_accountants_negatives():
    cells = ["(12.5)", "12.5-", "($1,234.50)", "$(5)", "5 - €", "( 7 )"]
    assert read(cells, NUMBER) == [-12.5, -12.5, -1234.5, -5, -5, -7]
    assert read(["(5)", "5-", "5"], {"equals": -5}) == [1, 1, 0]
    assert read(["1-", "-1"], {"equals": "1-"}) == [1, 0]
    for text in ("(-5)", "-5-", "(5", "()", "-", "5-6", "10²"):
        refused("not a finite number", [text], NUMBER)


def test_percentages():
    cells = ["7%", "12,5 %", "(3%)", "%4", "0.5"]
    assert read(cells, NUMBER, percent="points") == [7, 12.5, -3, 4, 0.5]
    assert read(cells, NUMBER, percent="fraction") == [0.07, 0.125, -0.03, 0.04, 0.5]
    assert read(["7%", "7.0 %", "8%"], {"equals": "7%"}) == [1, 1, 0]
    assert read(["7%", 0.07, 7], {"equals": "7%"}, percent="fraction") == [1, 1, 0]
    for cell, entry in (("7%", NUMBER), ("7%", {"equals": 7}), ("7%", {"equals": 0.07}), (0.07, {"equals": "7%"})):
        refused("file.percent", [cell], entry)


@pytest.mark.parametrize("entry", [NUMBER, DAYS, {"levels": ["20260314", "b"]}])
def test_a_row_of_units_is_named(entry):
    assert "secret" not in refused("row 1: .*row of units", ["(secret)", "20260314"], entry)
    assert "units" not in refused("row 2", ["20260314", "(secret)"], entry)
