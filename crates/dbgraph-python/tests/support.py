"""Data and models that several files of tests use."""

import os
import random
import subprocess
import sys
import textwrap
from pathlib import Path

import dbgraph

REPOSITORY = Path(__file__).parents[3]
PACKAGE_FOLDER = Path(dbgraph.__file__).parents[1]

BOM = {
    "assembly": ["bike", "bike", "wheel", "frame"],
    "part": ["wheel", "frame", "spoke", "bolt"],
    "qty": [2, 1, 32, 4],
}

# 2**60 paths lead from node 0, so a query of them ends only when it is stopped.
LADDER = {"a": [*range(60)] * 2, "b": [*range(1, 61)] * 2}
ENDLESS_SQL = (
    "SELECT max(x.a + y.a + z.a + u.a + v.a + w.a) FROM ladder x, ladder y, ladder z, ladder u, ladder v, ladder w"
)


def random_edges(seed, nodes=12, count=24, acyclic=False):
    """Triples of two ends and a weight."""
    generator = random.Random(seed)
    pairs = (generator.sample(range(nodes), 2) for _ in range(count))
    return [(*(sorted(pair) if acyclic else pair), generator.randint(1, 9)) for pair in pairs]


def columns(edges):
    return dict(zip("abw", map(list, zip(*edges, strict=True)), strict=True))


def simple_paths(edges, start):
    """Each path from `start` that repeats no node, the empty one included, as its nodes and its weights."""
    found = [([start], [])]
    for nodes, weights in found:
        found += [([*nodes, b], [*weights, w]) for a, b, w in edges if a == nodes[-1] and b not in nodes]
    return found


def depths(edges):
    """For each pair that edges join, the fewest that do."""
    found, level, depth = {}, {(a, b) for a, b, _ in edges}, 1
    while level:
        found |= dict.fromkeys(level, depth)
        level = {(start, b) for start, node in level for a, b, _ in edges if a == node} - found.keys()
        depth += 1
    return found


def python(*arguments):
    """Runs a new interpreter that finds the package, and returns what it printed."""
    path = os.pathsep.join(map(str, [PACKAGE_FOLDER, Path(__file__).parent]))
    done = subprocess.run(
        [sys.executable, *map(textwrap.dedent, arguments)],
        env={**os.environ, "PYTHONPATH": path, "MYPYPATH": str(PACKAGE_FOLDER)},
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
