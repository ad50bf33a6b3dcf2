"""Whatever the text or the spec, a parser gives a result or a ValueError. A blow-up would hang these tests."""

import contextlib
import copy
import datetime as dt
import math
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_cells import DAYS, NUMBER, read

from torchlocal.tables import chunks, dates
from torchlocal.tables.cells import Notation, canonical, fold
from torchlocal.tables.spec import Spec

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=80, suppress_health_check=list(HealthCheck)
)
SPEC_TEXT = (Path(__file__).parents[1] / "stored" / "spec-format-1-every-key.toml").read_text(encoding="utf-8")
SPEC = tomllib.loads(SPEC_TEXT)
PIECES = [*"0123456789.,-+e()%$ '/:T\n\u00a0\u2212²٣", "000", "2026", "99999", "Mar", "pm", "Z", "true", "\ud800"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8)
HUGE = [10**400, 10**5000, 1e308, -1e308, 5e-324, Decimal("1e999999"), Decimal("sNaN"), "1e999999", dt.date.max]
SCALARS = st.one_of(
    TEXTS,
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.dates(),
    st.datetimes(),
    st.times(),
    st.binary(max_size=4),
    st.integers(0, len(HUGE) - 1).map(HUGE.__getitem__),
)
VALUES = (
    SCALARS
    | st.lists(SCALARS | st.lists(SCALARS, max_size=2), max_size=3)
    | st.dictionaries(TEXTS, SCALARS, max_size=2)
)
ENTRIES = [NUMBER, DAYS, {"equals": [1, "2%", "042"]}, {"levels": ["2026-03-14", "01/02/2026"], "other": "drop"}]


def read_or_refuse(cells, **file):
    for entry in ENTRIES:
        try:
            assert all(value is None or math.isfinite(value) for value in read(cells, entry, **file))
        except ValueError as error:
            # Any other ValueError is a library's, and may quote the cell.
            assert str(error).startswith("column 'x', row ")


@seeded
@given(
    st.lists(TEXTS | SCALARS, min_size=1, max_size=2), st.sampled_from([{}, {"decimal": ",", "percent": "fraction"}])
)
def test_any_cell(cells, file):
    read_or_refuse(cells, **file)


@pytest.mark.parametrize("end", ["", "x", "%"])
@pytest.mark.parametrize(
    "start, piece", [("", "1"), ("1e", "9"), ("1e-", "9"), ("0.", "0"), ("1", ",000"), ("", "("), ("", "1:")]
)
def test_very_long_cells(start, piece, end):
    read_or_refuse([start + piece * 100_000 + end], percent="points")


@seeded
@given(st.from_regex(r"[-+]?[0-9]{1,35}(\.[0-9]{0,35})?(e[-+]?[0-9]{1,6})?", fullmatch=True))
def test_a_numbers_key_is_its_exact_value(text):
    key = canonical(text)
    assert Decimal(key) == Decimal(text) and canonical(key) == key and len(key) < 120


@seeded
@given(
    st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]), st.sampled_from(["-{}", "({})", "{}-"])
)
def test_written_numbers_read_back(cents, marks, negative):
    digits = f"{Decimal(abs(cents)) / 100:,.2f}".translate(str.maketrans(",.", marks))
    plain, _ = Notation().number(negative.format(digits) if cents < 0 else digits)
    assert Decimal(plain) * 100 == cents


@seeded
@given(
    st.dates(dt.date(1000, 1, 1)), st.sampled_from(["%Y-%m-%d", "%d %b %Y", "%B %d, %Y", "%d.%m.%Y", "%m/%d/%Y %H:%M"])
)
def test_written_dates_read_back(date, form):
    found = dates.candidates(fold(date.strftime(form)))
    assert dates.settle(found, "mdy" if form.startswith("%m") else "dmy").day == (date - dates.EPOCH).days


@seeded
@given(st.lists(TEXTS | st.binary(max_size=6), max_size=5), st.lists(TEXTS, max_size=3))
def test_any_header(header, names):
    found = chunks.matches([*header, *names], names)
    assert all(len(header) + i in found[name] for i, name in enumerate(names))
    with contextlib.suppress(ValueError):
        assert set(chunks.positions(chunks.matches(header, names))) == set(names)


def paths(node, path=()):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield (*path, key)
        yield from paths(child, (*path, key))


def replaced(path, value):
    spec = node = copy.deepcopy(SPEC)
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    return spec


PATHS = [*paths(SPEC), ("file", "date_order"), ("file", "percent"), ("columns", "arm", "exact")]


@settings(seeded, max_examples=200)
@given(st.sampled_from(PATHS), VALUES)
def test_any_value_in_a_spec(path, value):
    with contextlib.suppress(ValueError):
        assert Spec.load(replaced(path, value)).terms


def test_huge_and_nested_values_anywhere_in_a_spec():
    nested = []
    for _ in range(2000):
        nested = [nested]
    for path in PATHS:
        for value in (10**400, Decimal("sNaN"), "1e999999", nested):
            with contextlib.suppress(ValueError):
                assert Spec.load(replaced(path, value)).terms


@seeded
@given(
    start=st.integers(0, len(SPEC_TEXT)),
    length=st.integers(0, 5),
    text=TEXTS | st.sampled_from(["[" * 5000, "{a=" * 5000, "9" * 5000, '"', "“", "\n```\n", "\0"]),
)
def test_any_damage_to_a_spec_file(tmp_path, start, length, text):
    damaged = SPEC_TEXT[:start] + text + SPEC_TEXT[start + length :]
    (path := tmp_path / "study.toml").write_bytes(damaged.encode(errors="surrogatepass"))
    with contextlib.suppress(ValueError):
        assert Spec.load(path).terms
