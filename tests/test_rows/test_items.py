"""Dicts, long tuples and frames give the release that tensors do, under their own names."""

from collections import namedtuple
from dataclasses import make_dataclass

import pandas as pd
import polars as pl
import pytest
from support import logistic_rows, one_step, wrap
from torch.utils import data

X, Y = logistic_rows(3000)
FRAME = pd.DataFrame(X, columns=["dose", "age", "bias"]).assign(cured=Y)
Visit, Record = namedtuple("Visit", "id label inputs"), make_dataclass("Record", ["target", "x"])

ITEMS = {
    "dict": (lambda x, y: {"name": "a", "Label": y, "features": x}, None),
    "triple": (lambda x, y: (x, y, "a"), None),
    "named tuple": (lambda x, y: Visit("a", y, x), None),
    "dataclass": (lambda x, y: Record(y, x), None),
    "positions": (lambda x, y: ("a", y, x), (2, 1)),
    "other keys": (lambda x, y: {"labs": x, "died": y, "y": 7}, ("labs", "died")),
    "columns": (lambda x, y: dict(zip("abcd", [*x, y], strict=True)), (["a", "b", "c"], "d")),
}


def loader(item):
    return data.DataLoader(list(map(item, X, Y)), 64, shuffle=True)


@pytest.mark.parametrize("name", ITEMS)
def test_items(name):
    (item, keys), expected = ITEMS[name], one_step().release(X, Y, coordinate=1, seed=0).value
    assert one_step().release(loader(item), keys=keys, coordinate=1, seed=0).value == expected


@pytest.mark.parametrize(
    "item, keys, cause",
    [
        (lambda x, y: {"x": x, "label": y, "target": y}, None, "'x', 'label', 'target'; name"),
        (lambda x, y: {"x": x, "y": y}, ("x", "died"), "no part 'died'"),
        (lambda x, y: (x, y), "x", "keys must"),
    ],
)
def test_items_in_doubt(item, keys, cause):
    with pytest.raises(ValueError, match=cause):
        wrap().release(loader(item), keys=keys, coordinate=0)


@pytest.mark.parametrize("make", [wrap, one_step])
def test_a_frames_columns_name_the_terms(make):
    expected = make().release(X, Y, coordinate=[1, 2, "bias"], seed=0)
    for rows in ((FRAME, "cured"), (FRAME.drop(columns="cured"), FRAME["cured"]), (pl.from_pandas(FRAME), "cured")):
        table = make().release(*rows, coordinate=["age", 2, "bias"], seed=0)
        assert [release.term for release in table] == ["age", "bias (column)", "bias"]
        assert [release.value for release in table] == pytest.approx([release.value for release in expected], abs=1e-5)
        assert table["x1"] is table["age"]
    with pytest.raises(ValueError, match="did you mean 'dose'"):
        make().release(FRAME, "cured", coordinate="does")
    with pytest.raises(ValueError, match="column 'age'"):
        make().release(FRAME.assign(age="old"), "cured", coordinate=0)


def test_a_release_prints_only_the_columns_that_it_has():
    private = wrap(epsilon=100.0)
    lines = repr(private.release(FRAME, "cured", coordinate="dose")).splitlines()
    assert lines[2].split() == ["coef", "noise", "std"] and len(lines[4].split()) == 3 and "Penalty: none" in lines
    release = private.release(FRAME, "cured", coordinate="dose", interval=True)
    assert str(release).splitlines()[4].split()[-2:] == [f"{end:.4f}" for end in release.interval()]
    assert [line.split()[0] for line in repr(private.release_vector(FRAME, "cured")).splitlines()[4:6]] == [
        "dose",
        "age",
    ]
