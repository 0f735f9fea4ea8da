"""All pairs of Debian's dependencies on two Spark executors: dbgraph.spark beside iterated joins."""

import os
import sys
import time
from collections.abc import Callable
from functools import reduce
from pathlib import Path

import pyspark
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.functions import broadcast

import dbgraph.spark

DEPENDS = Path(__file__).parents[2] / "datasets/debian/depends.parquet"
CORES = 2


def by_dbgraph(edges: DataFrame) -> DataFrame:
    return dbgraph.spark.closure(edges, "package", "dependency")


def by_joins(edges: DataFrame) -> DataFrame:
    """Semi-naive: a round extends only the newest pairs, by broadcast edges, and a checkpoint keeps its plan short."""
    steps = broadcast(edges.toDF("node", "next").localCheckpoint())
    levels = [edges.toDF("start", "node").distinct().localCheckpoint()]
    while True:
        known = reduce(DataFrame.union, levels)
        longer = levels[-1].join(steps, "node").select("start", "next").toDF("start", "node").distinct()
        levels.append(longer.join(known.hint("shuffle_hash"), ["start", "node"], "left_anti").localCheckpoint())
        if levels[-1].isEmpty():
            return known


def timed(closure: Callable[[DataFrame], DataFrame], edges: DataFrame) -> tuple[float, tuple[int, int]]:
    """The seconds until the JVM has seen every pair, with their number and their checksum."""
    began = time.perf_counter()
    (digest,) = closure(edges).selectExpr("count(*)", "bit_xor(xxhash64(start, node))").collect()
    return time.perf_counter() - began, (digest[0], digest[1])


def main() -> None:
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
        timed(closure, edges.sample(0.05, seed=1))
    joins, ours = timed(by_joins, edges), timed(by_dbgraph, edges)
    spark.stop()
    if joins[1] != ours[1]:
        sys.exit(f"the rows differ: {joins[1]} by joins, and {ours[1]} by DBGraph")
    print("| Rows | Iterated joins, s | `dbgraph.spark`, s | Ratio |\n| ---: | ---: | ---: | ---: |")
    print(f"| {ours[1][0]:,} | {joins[0]:.1f} | {ours[0]:.2f} | {joins[0] / ours[0]:.1f}× |")


if __name__ == "__main__":
    main()
