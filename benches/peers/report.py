"""The command `report`: checks that the engines' rows agree, and sets their figures side by side."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

from . import chart, workloads
from .options import ENGINES, NATIVE_ENGINES, SQL_ENGINES
from .results import Failure, Measurement, Outcome, Results
from .tables import figure, publish, table
from .workloads import Workload

TITLES = dict(zip(ENGINES, ["DBGraph", "DuckDB", "DataFusion", "SQLite", "Native", "SciPy", "rustworkx"], strict=True))
OURS = ("dbgraph", "native")
DIFFERENT = Failure("its rows differ from the other engines'")

Quantity = Callable[[Measurement], float]


def warm(measurement: Measurement) -> float:
    return measurement.warm * 1000


def cold(measurement: Measurement) -> float:
    return measurement.cold * 1000


def peak(measurement: Measurement) -> float:
    return measurement.peak / 2**20


@dataclass(frozen=True)
class Row:
    """A workload's outcome on each engine that it was run on."""

    workload: Workload
    outcomes: dict[str, Outcome]

    @classmethod
    def checked(cls, workload: Workload, results: Results) -> "Row":
        """A time counts only if the rows are those of DuckDB, or of the first other peer that finished."""
        found = {engine: outcome for engine in ENGINES if (outcome := results.get(workload.name, engine))}
        measured = cls(workload, found).measured()
        for reference in sorted(measured, key=lambda engine: engine in OURS)[:1]:
            found |= {
                engine: DIFFERENT for engine, it in measured.items() if not it.digest.agrees(measured[reference].digest)
            }
        return cls(workload, found)

    def measured(self) -> dict[str, Measurement]:
        return {engine: outcome for engine, outcome in self.outcomes.items() if isinstance(outcome, Measurement)}

    def cell(self, engine: str, quantity: Quantity) -> str:
        outcome = self.outcomes.get(engine)
        if isinstance(outcome, Failure):
            return "wrong" if outcome is DIFFERENT else "failed" if outcome.limit is None else "timeout"
        return "" if outcome is None else figure(quantity(outcome))

    def ratio(self, peers: Sequence[str], ours: str, quantity: Quantity) -> float | None:
        """The best of the peers over ours."""
        measured = self.measured()
        theirs = [quantity(measured[peer]) for peer in peers if peer in measured]
        return (
            min(theirs) / quantity(measured[ours]) if theirs and ours in measured and quantity(measured[ours]) else None
        )


def run(arguments: Namespace) -> bool:
    """Whether all rows agree and DBGraph answered every query."""
    results = Results(arguments.results, arguments.seed, arguments.scale)
    chosen = workloads.pick(workloads.read(arguments.file), arguments.queries)
    rows = [row for workload in chosen if (row := Row.checked(workload, results)).outcomes]
    publish(arguments, _paragraphs(rows))
    if arguments.chart:
        times = {
            row.workload.name: {
                TITLES[engine]: warm(it) for engine, it in row.measured().items() if engine in SQL_ENGINES
            }
            for row in rows
        }
        arguments.chart.write_text(chart.draw(times, [TITLES[engine] for engine in SQL_ENGINES]), encoding="utf-8")
    return not any(
        outcome is DIFFERENT or (engine in OURS and isinstance(outcome, Failure))
        for row in rows
        for engine, outcome in row.outcomes.items()
    )


def _paragraphs(rows: Sequence[Row]) -> Iterator[str]:
    ran = [engine for engine in ENGINES if any(engine in row.outcomes for row in rows)]
    sql = [engine for engine in ran if engine in SQL_ENGINES]
    native = [engine for engine in ran if engine in NATIVE_ENGINES]
    rival = next((engine for engine in sql if engine not in OURS), "duckdb")
    if sql:
        yield "### Warm, through SQL (ms)"
        yield _warm_table(rows, sql, rival)
        yield from _means(rows, rival, warm)
    if native:
        yield "### Warm, by native calls (ms)"
        with_calls = [row for row in rows if row.outcomes.keys() & native]
        yield _table(with_calls, native, NATIVE_ENGINES[1:], "native", warm)
    yield "### Cold: loading and the first run (ms)"
    yield _table(rows, ran, [rival], "dbgraph", cold)
    yield from _means(rows, rival, cold)
    yield "### Peak memory, with the Arrow input and the result (MiB)"
    yield _table(rows, ran, [rival], "dbgraph", peak)

    versions = {
        TITLES[engine]: it.version for row in rows for engine, it in row.measured().items() if engine != "native"
    }
    yield "Versions: " + ", ".join(f"{title} {version}" for title, version in versions.items()) + "."
    notes = [
        f"- `{row.workload.name}` on {TITLES[engine]}: {outcome.reason.splitlines()[0]}"
        for row in rows
        for engine, outcome in row.outcomes.items()
        if isinstance(outcome, Failure)
    ]
    notes += [f"- `{row.workload.name}`: no second engine checked its rows" for row in rows if len(row.measured()) == 1]
    if notes:
        yield "\n".join(notes)


def _times(ratio: float | None) -> str:
    return "" if ratio is None else f"{figure(ratio)}×"


def _warm_table(rows: Sequence[Row], engines: Sequence[str], rival: str) -> str:
    def line(row: Row) -> list[str]:
        ratio, target = row.ratio([rival], "dbgraph", warm), row.workload.target if rival == "duckdb" else None
        count = next((f"{it.digest.rows:,}" for it in row.measured().values()), "")
        goal = "" if target is None else f"{target:g}×" + (", missed" if ratio is not None and ratio < target else "")
        return [f"`{row.workload.name}`", count, *(row.cell(engine, warm) for engine in engines), _times(ratio), goal]

    return table(
        ["Query", "Rows", *map(TITLES.__getitem__, engines), f"{TITLES[rival]} / DBGraph", "Target"], map(line, rows)
    )


def _table(rows: Sequence[Row], engines: Sequence[str], peers: Sequence[str], ours: str, quantity: Quantity) -> str:
    def line(row: Row) -> list[str]:
        cells = (row.cell(engine, quantity) for engine in engines)
        return [f"`{row.workload.name}`", *cells, _times(row.ratio(peers, ours, quantity))]

    rival = TITLES[peers[0]] if len(peers) == 1 else "Best library"
    return table(["Query", *map(TITLES.__getitem__, engines), f"{rival} / {TITLES[ours]}"], map(line, rows))


def _means(rows: Sequence[Row], rival: str, quantity: Quantity) -> Iterator[str]:
    means = []
    for kind, recursive in (("recursive", True), ("non-recursive", False)):
        ratios = [row.ratio([rival], "dbgraph", quantity) for row in rows if row.workload.recursive == recursive]
        if known := [ratio for ratio in ratios if ratio is not None]:
            means.append(f"{_times(geometric_mean(known))} over {len(known)} {kind} queries")
    if means:
        yield f"Geometric mean of {TITLES[rival]} / DBGraph: {', and '.join(means)}."
