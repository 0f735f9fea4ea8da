"""The command line."""

import argparse
from pathlib import Path

from .environment import ROOT, WORK

SQL_ENGINES = ("dbgraph", "duckdb", "datafusion", "sqlite")
NATIVE_ENGINES = ("native", "scipy", "rustworkx")
ENGINES = SQL_ENGINES + NATIVE_ENGINES

COMMANDS = """commands:
  compare  time the workloads on every engine (the default)
  report   print the stored results of compare, measuring nothing
  scaling  time DBGraph on the generated graphs, and on a tenth of them
"""


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python3 -m benches.peers",
        description="Measures DBGraph from Python, beside its peers.",
        epilog=COMMANDS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("command", nargs="?", default="compare", choices=["compare", "report", "scaling"])
    add("--no-install", action="store_true", help="use this Python's packages as they are")

    add = parser.add_argument_group("what to measure").add_argument
    add("--queries", nargs="+", metavar="NAME", help="default: all")
    add("--engines", nargs="+", choices=ENGINES, default=ENGINES, help="dbgraph is SQL, native its calls; default: all")
    add("--file", type=Path, default=ROOT / "benches/workloads/queries.sql", help="another file of named queries")
    add("--limit", type=float, default=30, metavar="SECONDS", help="for a load or a run; DuckDB gets 10 times as long")
    add("--repeat-for", type=float, default=2, metavar="SECONDS", help="how long to go on with warm runs")

    add = parser.add_argument_group("data").add_argument
    add("--data", type=Path, action="append", default=[], metavar="FOLDER", help="extra Parquet tables; may repeat")
    add("--generated", type=Path, default=WORK / "data", metavar="FOLDER", help="where to make and reuse other tables")
    add("--seed", type=int, default=1, help="of the generated graphs")
    add("--scale", type=float, default=1.0, help="of the generated graphs and TPC-H")

    add = parser.add_argument_group("results").add_argument
    add("--results", type=Path, default=WORK / "results.json", metavar="FILE", help="updated after each measurement")
    add("--resume", action="store_true", help="measure only what the results file lacks")
    add("--markdown", type=Path, metavar="FILE", help="also write the tables here")
    add("--chart", type=Path, metavar="FILE", help="draw the warm times as SVG")
    return parser.parse_args()
