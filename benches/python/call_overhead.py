"""What a small closure costs from Python, beside the same from Rust: all that the package gnome needs."""

import argparse
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import dbgraph

DEPENDS = Path(__file__).parents[2] / "datasets/debian/depends.parquet"
ROUNDS = 5


def rust_seconds(program: str) -> float:
    """The warm median, which is the last cell that the program prints."""
    printed = subprocess.check_output([program, "closure", "needs", "--profile", "1"], text=True)
    return float(printed.split("|")[-2]) / 1e3


def python_seconds(call: Callable[[], object], pause: float) -> float:
    """The median of a second's calls. As in Rust, dropping the result isn't counted."""
    times, end = [], time.perf_counter() + 1
    while time.perf_counter() < end:
        if pause:
            time.sleep(pause)
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
        del result
    return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", help="a release build of dbgraph-benches")
    program = parser.parse_args().program

    db = dbgraph.connect()
    db.load("depends", DEPENDS)

    def needs() -> object:
        return db.closure("depends", "package", "dependency", start=["gnome"]).to_arrow()

    sides: dict[str, Callable[[], float]] = {
        "Rust, to Arrow batches": lambda: rust_seconds(program),
        "Python, to a pyarrow table": lambda: python_seconds(needs, 0),
        "Python, with a pause of 1 ms before each call": lambda: python_seconds(needs, 1e-3),
    }
    # The sides take turns, so that a change in the machine's speed falls on all.
    rounds = [[measure() for measure in sides.values()] for _ in range(ROUNDS)]
    medians = [statistics.median(side) * 1e6 for side in zip(*rounds, strict=True)]
    print("| Caller | µs | More than Rust |\n| --- | ---: | ---: |")
    for name, median in zip(sides, medians, strict=True):
        print(f"| {name} | {median:.0f} | {median - medians[0]:.0f} |")


if __name__ == "__main__":
    main()
