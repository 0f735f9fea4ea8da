"""A result prints as a table, and its text stays text."""

from xml.etree import ElementTree

from support import LADDER

import dbgraph

HOSTILE = "<script>&\x1b[2J\n"


def cells(query):
    page = ElementTree.fromstring(f"<div>{query._repr_html_()}</div>")
    return [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")], page.find("p").text


def test_a_terminal_gets_no_control_character(db):
    db.load("t", {HOSTILE: [HOSTILE, None], "n": [1, 20]})
    header, _, first, second, summary = repr(db.table("t")).split("\n")
    assert all(line.isprintable() and line.startswith("<script>&") for line in (header, first))
    assert (second.split(), summary) == (["NULL", "20"], "2 rows")


def test_a_notebook_gets_no_markup(db):
    db.load("t", {HOSTILE: [[HOSTILE], None], "text": [HOSTILE, "é"]})
    spelled = r"<script>&\x1b[2J\n"
    assert cells(db.table("t")) == ([[spelled, "text"], [str([HOSTILE]), spelled], ["NULL", "é"]], "2 rows")


def test_an_endless_result_prints_its_first_rows(capsys):
    query = dbgraph.paths(LADDER, "a", "b", 0)
    rows, summary = cells(query)
    assert (len(rows), summary) == (21, "more than 10,000 rows; the first 20 are shown")
    query.show(3)
    assert capsys.readouterr().out.splitlines()[5:] == ["more than 10,000 rows; the first 3 are shown"]


def test_a_statement_without_rows_prints_a_word(db):
    result = db.sql("DROP TABLE bom")
    assert (repr(result), result._repr_html_()) == ("done", None)
