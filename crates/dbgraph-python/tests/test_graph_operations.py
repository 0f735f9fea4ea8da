"""The graph operations equal brute force, and each option reaches the engine."""

import math
import operator
import warnings
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest
from support import BOM, columns, depths, random_edges, simple_paths

import dbgraph
from dbgraph import col

pytestmark = pytest.mark.filterwarnings("ignore::dbgraph.DataWarning")
seeds = pytest.mark.parametrize("seed", range(5))

ALGEBRAS = {"shortest": (sum, min), "longest": (sum, max), "widest": (min, max), "rollup": (math.prod, sum)}
# 1 → 2 → 3 → 4, and a costly 1 → 3.
ROADS = {"a": [1, 2, 1, 3], "b": [2, 3, 3, 4], "w": [1, 2, 10, 4]}


@seeds
@pytest.mark.parametrize("strategy", [None, "bfs", "dfs"])
def test_closure(seed, strategy):
    edges = random_edges(seed)
    expected = sorted((*pair, depth) for pair, depth in depths(edges).items())
    assert sorted(dbgraph.closure(columns(edges), "a", "b", depth=True, strategy=strategy)) == expected
    near = dbgraph.closure(columns(edges), "a", "b", [0, 1], max_depth=2, strategy=strategy)
    assert sorted(near) == [(start, node) for start, node, depth in expected if start < 2 and depth <= 2]


@seeds
@pytest.mark.parametrize("algebra", ALGEBRAS)
def test_traverse(seed, algebra):
    edges, (along, across) = random_edges(seed, acyclic=True), ALGEBRAS[algebra]
    values = {}
    for start in (0, 1):
        for nodes, weights in simple_paths(edges, start)[1:]:
            values.setdefault((start, nodes[-1]), []).append(along(weights))
    rows = dbgraph.traverse(columns(edges), "a", "b", [0, 1], algebra, "w", each=True)
    found = {(start, node): value for node, value, start in rows if node != start}
    assert found == {pair: across(each) for pair, each in values.items()}


@seeds
def test_paths(seed):
    edges = random_edges(seed)
    expected = [(0, nodes[-1], len(w), nodes, sum(w)) for nodes, w in simple_paths(edges, 0) if 0 < len(w) <= 4]
    rows = dbgraph.paths(columns(edges), "a", "b", 0, "shortest", "w", on_cycle="skip", max_depth=4)
    assert sorted(rows) == sorted(expected)


@seeds
def test_cycles_and_reaches(seed):
    edges = random_edges(seed)
    pairs, frame = depths(edges), columns(edges)
    component = {node: number for number, node in dbgraph.cycles(frame, "a", "b")}
    together = {(a, b) for a in component for b in component if component[a] == component[b]}
    assert together == {(a, b) for a, b in pairs if (b, a) in pairs}
    assert all(dbgraph.reaches(frame, "a", "b", 0, node) == ((0, node) in pairs) for node in range(12))


@seeds
def test_order(seed):
    edges = random_edges(seed, acyclic=True)
    rows = dbgraph.order(columns(edges), "a", "b").fetchall()
    nodes = [node for node, _ in rows]
    assert all(nodes.index(a) < nodes.index(b) for a, b, _ in edges)
    paths = [path for start in nodes for path, _ in simple_paths(edges, start)]
    assert dict(rows) == {node: max(len(path) - 1 for path in paths if path[-1] == node) for node in nodes}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"until": 4, "path": True}, [(4, 7, [1, 2, 3, 4])]),
        ({"until": 4, "initial_node": True, "predecessor": True, "level": True}, [(4, 7, 1, 3, 3)]),
        ({"until": 4, "min_level": True, "max_level": True}, [(4, 7, 2, 3)]),
        ({"min_value": 1, "max_value": 3}, [(2, 1), (3, 3)]),
        ({"until": 3, "where": "w>=2"}, [(3, 10)]),
        ({"until": 3, "where": col("b") != 2}, [(3, 10)]),
        ({"until": 3, "prune": lambda step: step.node != 2}, [(3, 10)]),
        ({"until": 3, "node_weight": {1: 0, 2: 100, 3: 1, 4: 0}}, [(3, 11)]),
        ({"until": 4, "algorithm": "iteration"}, [(4, 7)]),
        ({"edges": True}, [(1, 2, 1, 1), (1, 3, 3, 10), (2, 3, 3, 2), (3, 4, 7, 4)]),
    ],
)
def test_options_of_traverse(options, expected):
    assert sorted(dbgraph.traverse(ROADS, "a", "b", 1, "shortest", "w", **options)) == expected


def test_options_of_paths():
    rows = dbgraph.paths(ROADS, "a", "b", 1, "shortest", "w", until=4, max_value=7, predecessor=True, path_id=True)
    (row,) = rows.to_arrow().to_pylist()
    assert (row["path"], row["value"], row["predecessor"]) == ([1, 2, 3, 4], 7, 3)
    assert row["path_id"].startswith(row["parent_id"] + ".")
    assert dbgraph.paths({"a": [1], "b": [1]}, "a", "b", 1, on_cycle="follow", max_depth=3).count() == 3


def test_prune_sees_the_step():
    steps = []
    dbgraph.traverse(ROADS, "a", "b", {3: 5}, "shortest", "w", prune=lambda step: steps.append(step) or True).count()
    assert steps[0] == dbgraph.Step(predecessor=3, node=4, value=5, weight=4, edge={"a": 3, "b": 4, "w": 4})


def test_an_algebra_of_ones_own():
    rollup = dbgraph.Algebra("mine", start=1, extend=operator.mul, combine="sum")
    assert dbgraph.traverse(ROADS, "a", "b", 1, rollup, "w", until=4).fetchall() == [(4, 48)]


def test_decimals_stay_exact():
    edges = {"a": [1, 2], "b": [2, 3], "w": [Decimal("0.1"), Decimal("0.25")]}
    assert dbgraph.traverse(edges, "a", "b", 1, "rollup", "w", until=3).fetchall() == [(3, Decimal("0.025"))]


def test_every_form_of_start(db):
    import numpy as np
    import pandas as pd
    import polars as pl

    names = ["wheel", "frame"]
    tables = [kind({"n": names}) for kind in (pa.table, pd.DataFrame, pl.DataFrame)]
    query = db.table("bom").select("assembly=bike").project("part")
    series = [kind(names) for kind in (list, tuple, set, iter, np.array, pa.array, pd.Series, pl.Series)]
    for start in [*tables, query, *series]:
        assert sorted(db.closure("bom", "assembly", "part", start)) == [("frame", "bolt"), ("wheel", "spoke")]
    assert db.closure("bom", "assembly", "part", []).fetchall() == []
    for start in ({"wheel": 3}, pa.table({"n": ["wheel"], "i": [3]})):
        assert sorted(db.traverse("bom", "assembly", "part", start, "rollup", "qty")) == [("spoke", 96), ("wheel", 3)]


def test_every_form_of_source(db):
    db.table("bom").write("bom.csv")
    db.table("bom").write("bom.parquet")
    for source in ("bom", "bom.csv", Path("bom.parquet"), dbgraph.File("bom.csv"), BOM, db.sql("SELECT * FROM bom")):
        rows = db.traverse(source, "assembly", "part", "bike", "rollup", "qty", where="qty>=2")
        assert sorted(rows) == [("bike", 1), ("spoke", 64), ("wheel", 2)]
    assert dbgraph.closure("bom.csv", "assembly", "part").count() == 6


def test_only_a_start_that_no_edge_mentions_warns(db):
    with pytest.warns(dbgraph.DataWarning, match="'whel'; did you mean 'wheel'") as caught:
        assert db.closure("bom", "assembly", "part", ["whel", "spoke"]).fetchall() == []
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert db.closure("bom", "assembly", "part", "spoke").fetchall() == []
    db.delete("bom", "part=spoke")
    with pytest.warns(dbgraph.DataWarning, match="'spoke'"):
        db.closure("bom", "assembly", "part", "spoke").fetchall()


def test_relational_operators(db):
    wholes, parts = db.table("bom").project("assembly"), db.table("bom").project("part")
    assert sorted(wholes.distinct()) == [("bike",), ("frame",), ("wheel",)]
    assert sorted(wholes.intersection(parts)) == [("frame",), ("wheel",)]
    assert wholes.difference(parts).materialize().fetchall() == [("bike",)]
    assert (wholes.union(parts).count(), wholes.product(parts).count()) == (5, 16)
    assert sorted(wholes.rename("assembly", "part").join(parts, "part").project("part")) == [("frame",), ("wheel",)]
    either = (col("qty") >= 32) | (col("assembly") < col("part")) & ~(col("qty") == 1) & col("qty").is_not_null()
    assert sorted(db.table("bom").select(either).project("part")) == [("spoke",), ("wheel",)]


def test_explain_names_the_strategy(db):
    assert "breadth-first, as requested" in db.closure("bom", "assembly", "part", strategy="bfs").explain()
    assert "bom" in db.sql("SELECT part FROM bom").explain()
