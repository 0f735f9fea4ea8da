"""Loads, transactions, SQL and the database's file."""

import contextlib
from pathlib import Path

import pytest
from support import BOM, columns, random_edges

import dbgraph

RIM = {"assembly": ["wheel"], "part": ["rim"], "qty": [1]}


def test_load_appends_and_replaces(db):
    assert (db.append("bom", RIM), db.insert("bom", RIM), db.table("bom").count()) == (1, 1, 6)
    db.load("bom", db.table("bom").select("part=rim"), replace=True)
    assert db.table("bom").fetchall() == [("wheel", "rim", 1)] * 2
    db.drop_table("bom")
    assert db.table_names() == []


def test_a_file_appends_in_the_tables_types(db):
    db.load("versions", {"v": ["1.x"]})
    Path("more.csv").write_text("v\n1.10\n")
    db.append("versions", "more.csv")
    assert sorted(db.table("versions")) == [("1.10",), ("1.x",)]


@pytest.mark.parametrize("extension", ["csv", "tsv", "jsonl", "parquet", "arrow", "xlsx"])
def test_files_come_back(db, extension):
    assert db.table("bom").write(f"bom.{extension}") == db.load("back", f"bom.{extension}") == 4
    assert db.table("back").fetchall() == db.table("bom").fetchall()


def test_updates_and_cascading_deletes(db):
    boss = dbgraph.ForeignKey("boss", "staff", on_delete="cascade")
    db.load("staff", {"id": [1, 2, 3, 4], "boss": [None, 1, 2, 1]}, primary_key="id", foreign_keys=[boss])
    assert db.update("staff", {"boss": None}, dbgraph.col("id") == 4) == 1
    assert db.delete("staff", "id=1") == 3
    assert db.table("staff").fetchall() == [(4, None)]


def test_parameters_are_never_sql(db):
    text = "'; DROP TABLE bom; --"
    assert db.sql("INSERT INTO bom VALUES (?, ?, ?)", [text, None, 7]).fetchall() == [(1,)]
    assert db.sql("SELECT part, qty FROM bom WHERE assembly = $1", (text,)).fetchall() == [(None, 7)]


def test_a_statement_runs_once_however_often_its_result_is_read(db):
    result = db.sql("INSERT INTO bom VALUES ('wheel', 'rim', 1)")
    assert (result.fetchall(), result.to_arrow().num_rows, db.table("bom").count()) == ([(1,)], 1, 5)


def test_a_recursive_query(db):
    below = """WITH RECURSIVE below(part) AS (
        SELECT part FROM bom WHERE assembly = $1 UNION SELECT bom.part FROM below JOIN bom ON assembly = below.part)
        SELECT part FROM below"""
    assert sorted(db.sql(below, ["bike"])) == sorted(db.closure("bom", "assembly", "part", "bike").project("node"))


@pytest.mark.parametrize("fails", [False, True])
def test_a_block_commits_whole_or_not_at_all(db, fails):
    before, query = db.snapshot(), db.sql("SELECT count(*) FROM bom")
    with contextlib.suppress(KeyError), db.transaction() as transaction:
        transaction.append("bom", RIM)
        db.sql("INSERT INTO bom VALUES ('rim', 'tape', 1)")
        assert db.reaches("bom", "assembly", "part", "bike", "tape")
        assert db.snapshot().table("bom").count() == 4
        if fails:
            raise KeyError
    assert db.table("bom").count() == (4 if fails else 6)
    assert (before.table("bom").count(), query.fetchall()) == (4, [(4,)])
    with pytest.raises(dbgraph.ClosedError, match="transaction has ended"):
        transaction.append("bom", RIM)


def test_a_transaction_survives_a_failed_call(db):
    with db.transaction() as transaction:
        transaction.append("bom", RIM)
        with pytest.raises(dbgraph.TableExistsError):
            transaction.load("bom", RIM)
    assert db.table("bom").count() == 5


def test_a_forgotten_transaction_rolls_back(db):
    db.transaction().append("bom", RIM)
    db.append("bom", RIM)
    assert db.table("bom").count() == 5


def test_a_thread_cant_wait_for_itself(db):
    with db.transaction():
        for write in (db.transaction, db.check, lambda: db.cluster("bom", "assembly", "part")):
            with pytest.raises(dbgraph.UsageError, match="has a transaction open"):
                write()


def test_transactions_in_sql(db):
    db.sql("BEGIN; DELETE FROM bom")
    assert db.sql("SELECT count(*) FROM bom").fetchall() == [(0,)]
    db.sql("ROLLBACK")
    assert db.table("bom").count() == 4


def test_a_file_keeps_its_tables_and_their_order():
    edges = columns(random_edges(1, nodes=3000, count=2000))
    expected = sorted(dbgraph.closure(edges, "a", "b"))
    with dbgraph.connect("graph.dbgraph") as db:
        db.load("edges", edges, domains={"a": "node", "b": "node"})
        made = db.cluster("edges", "a", "b", order="labelled", label="w")
    assert (made["from_"], made["order"], made["label"], made["edges"]) == ("a", "labelled", "w", 2000)

    with dbgraph.connect(Path("graph.dbgraph"), "32MB", 1, read_only=True) as db:
        assert sorted(db.closure("edges", "a", "b")) == expected
        info = db.info()
        assert (info["path"].name, info["file_bytes"]) == ("graph.dbgraph", Path("graph.dbgraph").stat().st_size)
        assert [(table["rows"], table["clusters"]) for table in info["tables"]] == [(2000, [made])]
        assert [domain["values"] for domain in info["domains"]] == [len({*edges["a"], *edges["b"]})]
        assert db.check()["rows"] == 2000
        db.attach("bom", BOM)
        assert db.sql("SELECT count(*) FROM bom").fetchall() == [(4,)]


def test_an_acyclic_table_refuses_a_cycle(db):
    db.cluster("bom", "assembly", "part", acyclic=True)
    with pytest.raises(dbgraph.CycleError) as caught:
        db.append("bom", {"assembly": ["bolt"], "part": ["bike"]})
    assert (set(caught.value.cycle), db.table("bom").count()) == ({"bike", "frame", "bolt"}, 4)
