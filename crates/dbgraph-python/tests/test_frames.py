"""Data goes in from each library and comes out to each, and none of them is needed."""

import datetime as dt
import itertools
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import LADDER, python

import dbgraph

STAFF = pa.table({"id": [1, 2, 3], "boss": [None, 1, 2], "name": ["Ada", "Bé", None]})
ROWS = [(1, None, "Ada"), (2, 1, "Bé"), (3, 2, None)]

SOURCES = {
    "pyarrow": lambda: STAFF,
    "pyarrow batch": lambda: STAFF.to_batches()[0],
    "pyarrow reader": lambda: STAFF.to_reader(1),
    "polars": lambda: pl.from_arrow(STAFF),
    "pandas": STAFF.to_pandas,
    "pandas with an index": lambda: STAFF.to_pandas().set_index("id"),
    "duckdb": lambda: duckdb.from_arrow(STAFF),
    "dict": STAFF.to_pydict,
}


def tuples(frame):
    return sorted(zip(*pa.table(frame).to_pydict().values(), strict=True))


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_in_from(db, source):
    assert db.load("staff", source()) == 3
    assert sorted(db.table("staff")) == ROWS
    assert sorted(dbgraph.closure(source(), "boss", "id", start=[1])) == [(1, 2), (1, 3)]


@pytest.mark.parametrize(
    "read",
    [
        dbgraph.Query.to_arrow,
        dbgraph.Query.to_polars,
        dbgraph.Query.to_pandas,
        pa.table,
        pl.DataFrame,
        pd.DataFrame.from_arrow,
        lambda query: duckdb.sql("SELECT * FROM query").to_arrow_table(),
        lambda query: pa.Table.from_batches(query.batches()),
    ],
)
def test_out_to(db, read):
    db.load("staff", STAFF)
    for query in (db.table("staff"), db.sql("SELECT * FROM staff")):
        assert tuples(read(query)) == ROWS
    assert tuples(read(db.closure("staff", "boss", "id"))) == [(1, 2), (1, 3), (2, 3)]


def test_an_empty_result_keeps_its_columns(db):
    query = db.closure("bom", "assembly", "part", start="bolt")
    assert query.to_arrow().schema == pa.schema(query) == pa.schema({"start": pa.string(), "node": pa.string()})
    assert list(query.to_pandas().columns) == query.to_polars().columns == ["start", "node"]


def test_duckdb_joins_a_result_of_many_batches_with_itself(db):
    db.load("chain", {"a": range(600), "b": range(1, 601)})
    pairs = db.closure("chain", "a", "b")
    assert duckdb.sql("SELECT count(*) FROM pairs x JOIN pairs y USING (start, node)").fetchall() == [(pairs.count(),)]


def test_a_table_passes_through_without_a_copy(db):
    table = pa.table({"n": range(10_000), "text": map(str, range(10_000))})
    db.load("t", table)
    for query in (db.table("t"), db.sql("SELECT * FROM t")):
        back = query.to_arrow()
        for name in table.column_names:
            assert back[name].chunk(0).buffers()[-1].address == table[name].chunk(0).buffers()[-1].address


def test_an_endless_result_is_read_a_batch_at_a_time():
    query = dbgraph.paths(LADDER, "a", "b", 0)
    assert all(batch.num_rows for batch in itertools.islice(query.batches(), 2))
    assert pa.RecordBatchReader.from_stream(query).read_next_batch().num_rows
    assert len([query.fetchone(), *query.fetchmany(4)]) == 5


def test_a_cursor_goes_on_where_it_was(db):
    query = db.sql("SELECT qty FROM bom ORDER BY qty")
    assert [query.fetchone(), query.fetchmany(2), query.fetchall(), query.fetchone()] == [
        (1,),
        [(2,), (4,)],
        [(32,)],
        None,
    ]


VALUES = [
    True,
    -(2**63),
    2**64 - 1,
    0.5,
    "it's\0",
    b"\xff",
    Decimal("-1.50"),
    dt.date(1969, 12, 31),
    dt.time(23, 59, 1, 5),
    dt.datetime.fromisoformat("1969-12-31 23:59:59.000001"),
    dt.datetime.fromisoformat("2024-02-29 01:00:00+05:30"),
    dt.timedelta(days=-1, microseconds=1),
    [[1, None], []],
]


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_pythons_values_come_back(db, value):
    db.load("t", {"v": [value, None]})
    assert db.table("t").fetchall() == [(value,), (None,)] == tuples_in_order(db.table("t").to_arrow())
    (back,) = db.sql("SELECT $1", [value]).fetchone()
    assert (back, type(back)) == (value, type(value))


def tuples_in_order(table):
    return [(value,) for value in table.column(0).to_pylist()]


@pytest.mark.parametrize(
    "array",
    [
        pa.array([1, None], pa.uint8()),
        pa.array([1.5, None], pa.float32()),
        pa.array(["a", None], pa.string_view()),
        pa.array(["a", None]).dictionary_encode(),
        pa.array([86_400_000, None], pa.date64()),
        pa.array([1, None], pa.time32("s")),
        pa.array([1, None], pa.timestamp("ms", "Europe/Paris")),
        pa.array([[1], [2, 3], None]).slice(1),
        pa.array([{"x": 1}, None]),
        pa.array([[("k", 1)], None], pa.map_(pa.string(), pa.int64())),
    ],
    ids=lambda array: str(array.type),
)
def test_arrows_types_come_back(db, array):
    table = pa.table({"v": array})
    db.load("t", table)
    assert db.table("t").to_arrow() == table
    assert db.table("t").fetchall() == tuples_in_order(table)


def test_pandas_loses_no_integer_and_needs_no_unused_column(db):
    db.load("t", {"id": [2**53 + 1, None]})
    assert db.table("t").to_pandas()["id"][0] == 2**53 + 1
    frame = pd.DataFrame({"a": [1, 2], "b": [2, 3], "odd": [object(), 1]})
    assert dbgraph.closure(frame[frame.a > 1], "a", "b").fetchall() == [(2, 3)]


WITHOUT = """
    import sys
    sys.modules.update(dict.fromkeys({}))
    import dbgraph
    db = dbgraph.connect()
"""


def test_no_library_is_needed():
    script = """
    db.load("e", {"a": [1], "b": [2]})
    print(db.closure("e", "a", "b").fetchall(), db.sql("SELECT b FROM e").fetchall())
    for use in (db.table("e").to_arrow, lambda: __import__("dbgraph.spark")):
        try:
            use()
        except ImportError as error:
            print(error)
    """
    lines = python("-c", WITHOUT.format(["pyarrow", "pandas", "polars", "duckdb", "numpy"]) + script).splitlines()
    assert lines[:2] == ["[(1, 2)] [(2,)]", "to_arrow() needs pyarrow: pip install pyarrow"]
    assert "dbgraph-engine[spark]" in lines[2]


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_no_library_needs_pyarrow(library):
    script = f"""
    import {library}
    db.load("e", {library}.DataFrame({{"a": ["x", None], "b": ["y", "x"]}}))
    print(list(db.closure("e", "a", "b").to_{library}()["node"]))
    """
    assert python("-c", WITHOUT.format(["pyarrow"]) + script) == "['y']\n"


def test_a_polars_column_of_none_alone():
    frame = pl.DataFrame({"a": [1], "b": [2], "note": [None]})
    assert dbgraph.closure(frame, "a", "b").fetchall() == [(1, 2)]
