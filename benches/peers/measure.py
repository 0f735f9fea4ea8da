"""Measures one workload on one engine, in a process of its own."""

import contextlib
import gc
import importlib
import multiprocessing
import re
import statistics
import sys
import tempfile
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter
from typing import TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from . import engines, libraries
from .options import SQL_ENGINES
from .results import Failure, Measurement, Outcome
from .workloads import Workload

# For each engine, the modules to import before the clock starts, and the function that loads it.
ENGINES: dict[str, tuple[list[str], Callable[[Workload, engines.Tables], engines.Run]]] = {
    "dbgraph": (["dbgraph"], engines.dbgraph_sql),
    "duckdb": (["duckdb", "pyarrow.dataset"], engines.duckdb_sql),
    "datafusion": (["datafusion"], engines.datafusion_sql),
    "sqlite": (["sqlite3"], engines.sqlite_sql),
    "native": (["dbgraph"], engines.dbgraph_native),
    "scipy": (["scipy", "scipy.sparse.csgraph"], libraries.scipy_calls),
    "rustworkx": (["rustworkx"], libraries.rustworkx_calls),
}

T = TypeVar("T")

MOST_RUNS = 1001
STATUS = Path("/proc/self/status")


def can_run(engine: str, workload: Workload) -> bool:
    if engine in SQL_ENGINES:
        return workload.sql is not None
    # rustworkx has no way to aggregate over paths but a loop in Python.
    return workload.traversal is not None and (engine, workload.traversal.kind) != ("rustworkx", "rollup")


def measure(engine: str, workload: Workload, files: Mapping[str, Path], limit: float, repeat_for: float) -> Outcome:
    """Gives up if the load or any one run takes over `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as scratch:
        process = context.Process(target=_work, args=(sender, engine, workload, files, repeat_for, Path(scratch)))
        process.start()
        sender.close()
        try:
            step: str | None = None
            while receiver.poll(None if step is None else limit):
                message = receiver.recv()
                if isinstance(message, Measurement | Failure):
                    return message
                step = message
            return Failure(f"{step} took over {limit:g} s", limit)
        except EOFError:
            process.join()
            return Failure(f"its process ended with status {process.exitcode}")
        finally:
            process.kill()
            process.join()


def _work(
    parent: Connection, engine: str, workload: Workload, files: Mapping[str, Path], repeat_for: float, scratch: Path
) -> None:
    try:
        parent.send(_time(parent.send, engine, workload, files, repeat_for, scratch))
    except Exception as error:  # noqa: BLE001 (an engine's failure is a result)
        parent.send(Failure(f"{type(error).__name__}: {error}"))


def _time(
    begin: Callable[[str | None], None],
    engine: str,
    workload: Workload,
    files: Mapping[str, Path],
    repeat_for: float,
    scratch: Path,
) -> Outcome:
    """Calls `begin` with the name of each step that the time limit holds for, and with None before other work."""
    modules, load = ENGINES[engine]
    library, *_ = map(importlib.import_module, modules)
    # pyarrow imports pandas, if it is there, when it first converts a list.
    pa.array([0])
    idle = _resident("VmRSS")
    tables = {name: pq.ParquetFile(path).read(use_threads=False) for name, path in files.items()}
    gc.collect()
    pa.default_memory_pool().release_unused()
    _forget_peak()

    begin("the load")
    load_time, run = _timed(lambda: load(workload, tables))
    begin("the first run")
    first_time, rows = _timed(run)
    begin(None)
    # Comparing takes memory, so the first result waits on disk until the peak has been read.
    with pa.ipc.new_stream(scratch / "first", rows.schema) as writer:
        writer.write_table(rows)

    times: list[float] = []
    while len(times) < MOST_RUNS and (sum(times) < repeat_for or (len(times) < 3 and sum(times) < 2 * repeat_for)):
        del rows
        # Waking the parent would disturb a very short run.
        if not times or times[-1] > 0.1:
            begin("a warm run")
        seconds, rows = _timed(run)
        times.append(seconds)
    peak = _resident("VmHWM") - idle
    begin(None)

    from .digest import digest

    results = [pa.ipc.open_stream(scratch / "first").read_all(), rows]
    if engine == "native" and workload.traversal is not None:
        results = [engines.with_starts(result, workload.traversal, tables) for result in results]
    first, last = map(digest, results)
    if workload.sql is not None and not first.agrees(last):
        return Failure("its first and last runs gave different rows")
    version = library.sqlite_version if engine == "sqlite" else library.__version__
    return Measurement(version, load_time, load_time + first_time, statistics.median(times), len(times), peak, last)


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    began = perf_counter()
    result = work()
    return perf_counter() - began, result


def _resident(field: str) -> int:
    """The bytes of this process that are resident now (VmRSS), or that were at most (VmHWM).

    Outside Linux only the latter is known, and stands for both.
    """
    if STATUS.exists():
        return int(re.findall(rf"{field}:\s*(\d+) kB", STATUS.read_text())[0]) * 1024
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _forget_peak() -> None:
    """Leaves the decoding of Parquet out of the peak, where the system can."""
    with contextlib.suppress(OSError):
        STATUS.with_name("clear_refs").write_text("5")
