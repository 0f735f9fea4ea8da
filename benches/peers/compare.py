"""The command `compare`: every workload on every engine."""

import sys
from argparse import Namespace
from collections.abc import Sequence

from . import report, workloads
from .data import Data, MissingTable
from .measure import can_run, measure
from .results import Failure, Results
from .tables import millis
from .workloads import Workload


def run(arguments: Namespace) -> bool:
    chosen = workloads.pick(workloads.read(arguments.file), arguments.queries)
    measure_all(arguments, chosen, arguments.engines, arguments.scale)
    return report.run(arguments)


def measure_all(arguments: Namespace, chosen: Sequence[Workload], engines: Sequence[str], scale: float) -> Results:
    """Measures, and stores each outcome at once, so that a run that is cut short can be resumed."""
    data = Data(arguments.data, arguments.generated, arguments.seed, scale)
    results = Results(arguments.results, arguments.seed, scale)
    for workload in chosen:
        for engine in engines:
            if not can_run(engine, workload) or (arguments.resume and results.get(workload.name, engine)):
                continue
            try:
                files = data.tables(workload)
            except MissingTable as error:
                print(f"{workload.name}: skipped: {error}", file=sys.stderr)
                break
            # Every ratio and every check of rows needs DuckDB's result.
            limit = arguments.limit * (10 if engine == "duckdb" else 1)
            outcome = measure(engine, workload, files, limit, arguments.repeat_for)
            results.put(workload.name, engine, outcome)
            if isinstance(outcome, Failure):
                summary = outcome.reason
            else:
                summary = (
                    f"{outcome.digest.rows:,} rows, load {millis(outcome.load)} ms, cold {millis(outcome.cold)} ms, "
                    f"warm {millis(outcome.warm)} ms over {outcome.runs} runs, peak {outcome.peak / 2**20:,.0f} MiB"
                )
            print(f"{workload.name} on {engine}: {summary}", file=sys.stderr)
    return results
