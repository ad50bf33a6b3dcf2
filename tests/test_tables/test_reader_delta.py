"""A Delta Lake table is read as its log's latest version, or refused."""

import json
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
import pytest
from encoded import feature
from pyarrow import parquet

PROTOCOL = {"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}
TEXTS = pa.map_(pa.string(), pa.string())
VECTOR = pa.struct({"storageType": pa.string()})
CHECKPOINT = pa.schema(
    {
        "add": pa.struct({"path": pa.string(), "partitionValues": TEXTS, "deletionVector": VECTOR}),
        "remove": pa.struct({"path": pa.string()}),
        "metaData": pa.struct({"id": pa.string(), "configuration": TEXTS}),
        "protocol": pa.struct({"minReaderVersion": pa.int32(), "readerFeatures": pa.list_(pa.string())}),
    }
)


def doses(source):
    return sorted(feature(source, "dose", {"range": [0, 9]}))


def add(table, name, dose, **fields):
    (table / name).parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"dose": [dose], "score": [0]}).to_parquet(table / name)
    return {"add": {"path": quote(name, safe="/="), "partitionValues": {}, **fields}}


def remove(name):
    return {"remove": {"path": name}}


def log(table, version, suffix="json"):
    (table / "_delta_log").mkdir(parents=True, exist_ok=True)
    return table / "_delta_log" / f"{version:020}.{suffix}"


def commit(table, version, *actions):
    log(table, version).write_text("".join(json.dumps(action) + "\n" for action in actions))


@pytest.fixture
def table(tmp_path):
    """Its current doses are 2 and 3."""
    table = tmp_path / "table"
    commit(table, 0, PROTOCOL, add(table, "old.parquet", 1), add(table, "kept.parquet", 2))
    commit(table, 1, {"commitInfo": {}}, add(table, "sub/new one.parquet", 3), remove("old.parquet"))
    add(table, "never committed.parquet", 9)
    return table


def test_only_current_files_are_read(table):
    assert doses(table) == doses(table.parent) == doses([table / "sub", table / "kept.parquet"]) == [2, 3]
    assert doses(table / "sub") == [3]
    commit(table, 2, add(table, "old.parquet", 1), remove("old.parquet"), remove("sub/new%20one.parquet"))
    assert doses(table) == [1, 2]


def test_an_old_file_joins_no_other(table, tmp_path_factory):
    old, links = table / "old.parquet", tmp_path_factory.mktemp("links")
    (links / "a").symlink_to(old)
    (links / "b").symlink_to(table / "sub")
    (bare := table / "no suffix").write_bytes(old.read_bytes())
    for source in ([table, old], [old, table / "kept.parquet"], [table, bare], links):
        with pytest.raises(ValueError, match="Delta Lake.*old versions"):
            doses(source)
    with pytest.raises(ValueError, match="twice"):
        doses([table, table / "sub"])


def test_partition_values_come_from_the_log(tmp_path):
    arms = {"arm=a%2Fb/1.parquet": "a/b", "x7/2.parquet": "c", "x8/3.parquet": None}
    commit(tmp_path, 0, PROTOCOL, *(add(tmp_path, name, 1, partitionValues={"arm": arm}) for name, arm in arms.items()))
    assert feature(tmp_path, "arm", {"levels": ["c", "a/b"]}) == [1, 0, None]


@pytest.mark.parametrize("parts", [1, 2])
def test_a_log_that_starts_at_a_checkpoint(parts, table):
    metadata = {"metaData": {"id": "a", "configuration": [("delta.appendOnly", "false")]}}
    kept = add(table, "kept.parquet", 2, partitionValues=[("arm", "a")])
    actions = [PROTOCOL, metadata, kept, add(table, "sub/new one.parquet", 3), remove("old.parquet")]
    for i in range(parts):
        suffix = "checkpoint.parquet" if parts == 1 else f"checkpoint.{i + 1:010}.{parts:010}.parquet"
        parquet.write_table(pa.Table.from_pylist(actions[i::parts], CHECKPOINT), last := log(table, 1, suffix))
    log(table, 0).unlink()
    assert doses(table) == [2, 3]
    commit(table, 2, add(table, "last.parquet", 4), remove("kept.parquet"))
    assert doses(table) == [3, 4]
    last.write_bytes(b"cut short")
    with pytest.raises(ValueError, match="checkpoint cannot be read"):
        doses(table)
    last.unlink()
    with pytest.raises(ValueError, match="lacks a version"):
        doses(table)


def test_features_that_are_enabled_but_unused(table):
    commit(table, 2, {"protocol": {"minReaderVersion": 3, "readerFeatures": ["deletionVectors", "columnMapping"]}})
    assert doses(table) == [2, 3]


@pytest.mark.parametrize(
    "version, text, cause",
    [
        (2, '{"add": {"path": "kept.parquet", "deletionVector": {"storageType": "u"}}}', "deletion vectors"),
        (2, '{"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}', "column mapping"),
        (2, '{"protocol": {"minReaderVersion": 3, "readerFeatures": ["v2Checkpoint"]}}', "reader features"),
        (2, '{"protocol": {"minReaderVersion": 4}}', "reader features"),
        (2, '{"add": {"path": "arm=secret/gone.parquet"}}', "not there"),
        (2, '{"add": {"path": "../secret.parquet"}}', "outside"),
        (2, '{"remove": {"path": "file:///secret/kept.parquet"}}', "outside"),
        (2, '{"add": {"path": "secret', "damaged"),
        (2, '["secret"]', "damaged"),
        (2, "", "damaged"),
        (3, '{"commitInfo": {}}', "lacks a version"),
    ],
)
def test_a_log_that_leaves_doubt_is_refused(version, text, cause, table):
    log(table, version).write_text(text)
    with pytest.raises(ValueError, match=f"Delta Lake.*{cause}") as caught:
        doses(table)
    assert "secret" not in str(caught.value) and caught.value.__context__ is None


@pytest.mark.parametrize("kind", ["double", "decimal(9,3)"])
def test_a_partitions_number_is_read_by_its_type(kind, tmp_path):
    fields = [{"name": "share", "type": kind}, {"name": "arm", "type": "binary"}]
    schema = {"metaData": {"schemaString": json.dumps({"fields": fields})}}
    values = {"share": "1.125", "arm": "\\u0061"}
    commit(tmp_path, 0, PROTOCOL, schema, add(tmp_path, "1.parquet", 1, partitionValues=values))
    assert feature(tmp_path, "share", {}, decimal=",") == [1.125]
    assert feature(tmp_path, "arm", {"equals": "a"}) == [1]


def test_a_file_of_changes_holds_rows_twice(table):
    add(table, "_change_data/1.parquet", 1)
    with pytest.raises(ValueError, match="Delta Lake.*old versions"):
        doses(table / "_change_data/1.parquet")
