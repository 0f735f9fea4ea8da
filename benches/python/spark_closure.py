"""All pairs of Debian's dependencies on two Spark executors: dbgraph.spark beside iterated joins."""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path

import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.functions import broadcast

import dbgraph.spark

DEPENDS = Path(__file__).parents[2] / "datasets/debian/depends.parquet"
CORES = 2


def by_dbgraph(edges: DataFrame) -> DataFrame:
    return dbgraph.spark.closure(edges, "package", "dependency")


def by_joins(edges: DataFrame, limit: float = math.inf) -> DataFrame:
    """Semi-naive: a round extends only the newest pairs, by broadcast edges, and a checkpoint keeps its plan short."""
    began = time.perf_counter()
    steps = broadcast(edges.toDF("node", "next").localCheckpoint())
    levels = [edges.toDF("start", "node").distinct().localCheckpoint()]
    while True:
        known = reduce(DataFrame.union, levels)
        longer = levels[-1].join(steps, "node").select("start", "next").toDF("start", "node").distinct()
        levels.append(longer.join(known.hint("shuffle_hash"), ["start", "node"], "left_anti").localCheckpoint())
        if levels[-1].isEmpty():
            return known
        if (seconds := time.perf_counter() - began) > limit:
            raise TimeoutError(seconds)


def timed(closure: Callable[[DataFrame], DataFrame], edges: DataFrame) -> tuple[float, tuple[int, int]]:
    """The seconds until the JVM has seen every pair, with their number and their checksum."""
    began = time.perf_counter()
    (digest,) = closure(edges).selectExpr("count(*)", "bit_xor(xxhash64(start, node))").collect()
    return time.perf_counter() - began, (digest[0], digest[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=math.inf, help="begin no round of joins after so many seconds")
    limit = parser.parse_args().limit

    os.environ.update(
        SPARK_HOME=str(Path(pyspark.__file__).parent), SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable
    )
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.executor.memory": "3g",
        # The default of 200 would cost the joins several times their work.
        "spark.sql.shuffle.partitions": str(CORES),
    }
    spark = SparkSession.builder.master(f"local-cluster[{CORES},1,3072]").config(map=settings).getOrCreate()
    edges = spark.read.parquet(str(DEPENDS)).where("kind <> 'recommends'").select("package", "dependency")

    # A small graph first starts the executors and their Python workers, and has the JVMs compile what each side uses.
    for closure in (by_joins, by_dbgraph):
        timed(closure, edges.sample(0.01, seed=1))
    ours, digest = timed(by_dbgraph, edges)
    print(f"dbgraph.spark: {digest[0]:,} rows in {ours:.2f} s", flush=True)
    try:
        joins, their_digest = timed(partial(by_joins, limit=limit), edges)
    except TimeoutError as stopped:
        (joins,) = stopped.args
        print(f"iterated joins: unfinished after {joins:.1f} s, so over {joins / ours:.1f}× as long")
    else:
        if their_digest != digest:
            sys.exit(f"the rows differ: {their_digest} by joins, and {digest} by DBGraph")
        print(f"iterated joins: the same rows in {joins:.1f} s, {joins / ours:.1f}× as long")
    finally:
        spark.stop()


if __name__ == "__main__":
    main()
