#!/usr/bin/env python3
"""Dask's workers for the benchmark. As a script, it fits `tariff` with Spark's GLM on two cores: `cluster.py FILE`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

from workloads import WORKLOADS


@contextmanager
def workers(count: int, binary: Path) -> Iterator[str]:
    """The address of a scheduler on loopback, whose workers have one thread each."""
    from distributed import LocalCluster

    os.environ["GLMFIT_PYTHON"] = sys.executable
    os.environ["PATH"] = f"{binary.absolute().parent}{os.pathsep}{os.environ['PATH']}"
    with LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=1 / count, host="127.0.0.1",
                      dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}) as cluster:
        yield cluster.scheduler_address


def spark(path: str) -> None:
    """Spark's start-up counts in neither time. It is told the columns' types, and keeps the rows in memory."""
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    from pyspark.ml.feature import RFormula
    from pyspark.ml.regression import GeneralizedLinearRegression
    from pyspark.sql import SparkSession, functions

    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    session = builder.config("spark.driver.memory", "8g").getOrCreate()
    terms = WORKLOADS["tariff"].terms
    schema = ", ".join(f"{name} {'string' if name[0] == 'f' else 'double'}" for name in ["y", *terms, "exposure"])
    started = perf_counter()
    rows = session.read.csv(path, schema, header=True).withColumn("offset", functions.log("exposure"))
    rows = RFormula(formula="y ~ " + " + ".join(terms)).fit(rows).transform(rows)
    rows = rows.select("label", "features", "offset").cache()
    rows.count()
    read = perf_counter()
    summary = GeneralizedLinearRegression(family="poisson", offsetCol="offset").fit(rows).summary
    assert summary.coefficientStandardErrors
    deviance = summary.deviance
    print(f"read={read - started:.3f} fit={perf_counter() - read:.3f} deviance={deviance:.4f}")


if __name__ == "__main__":
    spark(sys.argv[1])
