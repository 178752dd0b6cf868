#!/usr/bin/env python3
"""Times glmfit beside its peers, checks that they agree, and prints Markdown tables.

Needs glum, pyfixest, polars and pyarrow from PyPI; the `models` part needs R as models.py says.
"""

import argparse
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import cluster
import models
import reading
import workloads

HERE = Path(__file__).parent
NOT_CONVERGED = 3


@dataclass(frozen=True)
class Run:
    whole: float
    read: float
    fit: float
    megabytes: float
    output: str
    #: A cluster's rounds and bytes.
    traffic: Sequence[str]


def timed(command: Sequence[str | Path], keeps_output: bool = True, status: int = 0) -> Run:
    """Runs a command that prints `read=S fit=S` and exits with `status`. GNU time gives its peak memory."""
    with tempfile.TemporaryFile() as sink:
        started = time.perf_counter()
        done = subprocess.run(["/usr/bin/time", "-f", "peak=%M", *command], stdout=sink, stderr=subprocess.PIPE,
                              check=False, text=True)
        whole = time.perf_counter() - started
        if done.returncode != status:
            raise subprocess.CalledProcessError(done.returncode, command, stderr=done.stderr)
        sink.seek(0)
        output = sink.read().decode() if keeps_output else ""
    figures = {key: float(value) for key, value in re.findall(r"(read|fit|peak)=([\d.]+)", done.stderr + output)}
    return Run(whole, figures["read"], figures["fit"], figures["peak"] / 1024, output,
               re.findall(r"(?:rounds|bytes)=(\d+)", done.stderr))


def typical(runs: Sequence[Run]) -> Run:
    whole, read, fit = (median(getattr(run, name) for run in runs) for name in ("whole", "read", "fit"))
    return Run(whole, read, fit, max(run.megabytes for run in runs), runs[0].output, runs[0].traffic)


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


@dataclass(frozen=True)
class Bench:
    binary: Path
    folder: Path
    repeats: int

    def data(self, name: str, scale: int = 1) -> Path:
        path = self.folder / (f"{name}.csv" if scale == 1 else f"{name}-{scale}x.csv")
        if not path.exists() and name in workloads.WORKLOADS:
            workloads.write(workloads.WORKLOADS[name], scale, path)
        elif not path.exists():
            models.write(name, path)
        os.sync()
        return path

    def glmfit(self, *arguments: str | Path, keeps_output: bool = True, status: int = 0) -> Run:
        return timed([self.binary, *arguments, "--timing", "--quiet"], keeps_output, status)

    def repeated(self, *arguments: str | Path, status: int = 0) -> Run:
        return typical([self.glmfit(*arguments, keeps_output=False, status=status) for _ in range(self.repeats)])

    def main(self) -> None:
        header("workload", "peer", "its read + fit", "glmfit's read + fit", "whole process", "ratio", "fit ratio", "MB")
        for name, workload in workloads.WORKLOADS.items():
            peer, path = "pyfixest" if name in ("levels", "panel") else "glum", self.data(name)
            pairs = [(self.glmfit("--json", "-f", workload.family, workload.formula, path),
                      timed([sys.executable, HERE / "peer.py", peer, name, path])) for _ in range(self.repeats)]
            ours, theirs = (typical(runs) for runs in zip(*pairs))
            deviance = float(theirs.output.split("deviance=")[1])
            assert abs(json.loads(ours.output)["deviance"] / deviance - 1) < 1e-8, f"{name}: the deviances differ"
            row(name, peer, f"{theirs.read:.2f} + {theirs.fit:.2f}", f"{ours.read:.2f} + {ours.fit:.2f}",
                f"{ours.whole:.2f}", f"{(theirs.read + theirs.fit) / ours.whole:.1f}×", f"{theirs.fit / ours.fit:.1f}×",
                f"{ours.megabytes:.0f}")

    def reading(self) -> None:
        header("file", "polars' read", "glmfit's read", "share of polars' time")
        paths = [self.folder / name for name in ("tall.parquet", "tariff.parquet", "export.csv")]
        for path in paths:
            if not path.exists() and path.suffix == ".csv":
                reading.write_export(path)
            elif not path.exists():
                reading.write_parquet(self.data(path.stem), path)
            pairs = [(self.glmfit("x0 ~ .", path), timed([sys.executable, HERE / "reading.py", path]))
                     for _ in range(self.repeats)]
            ours, theirs = (typical(runs) for runs in zip(*pairs))
            row(path.name, f"{theirs.read:.2f}", f"{ours.read:.2f}", f"{ours.read / theirs.read:.2f}")

    def refits(self) -> None:
        header("command on tariff", "whole process", "MB")
        for command in ("fit", "confint", "penalized", "effects", "means --of f5 --pairwise", "calibration",
                        "calibration --by f4", "calibration --counts", f"compare '{models.TARIFF} - f5'"):
            run = self.repeated(*shlex.split(command), "-f", "poisson", models.TARIFF, self.data("tariff"))
            row(command.split("'")[0], f"{run.whole:.2f}", f"{run.megabytes:.0f}")

    def variations(self) -> None:
        header("workload", "variation", "whole process", "fit", "MB")
        for name, variations in models.VARIATIONS.items():
            for label, arguments in variations.items():
                status = NOT_CONVERGED if label in models.ILL_POSED else 0
                run = self.repeated(*arguments, self.data(name), status=status)
                row(name, label, f"{run.whole:.2f}", f"{run.fit:.2f}", f"{run.megabytes:.0f}")

    def models(self) -> None:
        header("model", "peer", "its read + fit", "glmfit's whole process", "ratio", "glmfit's objective less peer's")
        for name, model in models.MODELS.items():
            path = self.data(model.data)
            ours = typical([self.glmfit(*model.arguments, "--json", path) for _ in range(self.repeats)])
            result = json.loads(ours.output)
            script = f"""now <- function() proc.time()[[3]]; ended <- NULL; LAMBDA <- {result.get("lambda", 0)!r}
                for (package in c("data.table", "MASS", "nnet", "pscl", "lme4", "glmnet", "glmmTMB"))
                    loadNamespace(package)
                stop_clock <- function() if (is.null(ended)) ended <<- now()
                started <- now(); d <- data.table::fread("{path}", stringsAsFactors = TRUE); read <- now()
                value <- {{ {model.code} }}; stop_clock()
                cat(sprintf("read=%.3f fit=%.3f value=%.17g", read - started, ended - read, value))"""
            (self.folder / "peer.R").write_text(script)
            theirs = timed(["Rscript", self.folder / "peer.R"])
            objective = lasso_objective(result, path) if name == "lasso" else result["log_lik"]
            gain = objective - float(theirs.output.split("value=")[1])
            assert gain > -1e-9 * abs(objective), f"{name}: glmfit's objective is worse by {gain}"
            total = theirs.read + theirs.fit
            row(name, model.peer, f"{total:.1f}", f"{ours.whole:.2f}", f"{total / ours.whole:.0f}×", f"{gain:.1e}")

    def smooths(self) -> None:
        header("rows", "peer", "its read + fit", "glmfit's whole process", "ratio", "MB", "edf", "the peer's")
        for name, (peer, arguments) in models.SMOOTHERS.items():
            path = self.data(name)
            ours = typical([self.glmfit("-f", "poisson", models.SMOOTHS, "--json", path) for _ in range(self.repeats)])
            result = json.loads(ours.output)
            script = f"""library(mgcv); loadNamespace("data.table"); now <- function() proc.time()[[3]]
                started <- now(); d <- data.table::fread("{path}", stringsAsFactors = TRUE); read <- now()
                m <- {peer}({models.SMOOTHS}, poisson, d, {arguments})
                cat(sprintf("read=%.3f fit=%.3f value=%.17g", read - started, now() - read, sum(m$edf)))"""
            (self.folder / "peer.R").write_text(script)
            theirs = timed(["Rscript", self.folder / "peer.R"])
            edf = float(theirs.output.split("value=")[1])
            assert abs(result["edf"] / edf - 1) < 0.02, f"{name}: the degrees of freedom differ"
            total = theirs.read + theirs.fit
            row(f"{result['n_obs']:,}", peer, f"{total:.1f}", f"{ours.whole:.2f}", f"{total / ours.whole:.1f}×",
                f"{ours.megabytes:.0f}", f"{result['edf']:.2f}", f"{edf:.2f}")

    def memory(self, settings: Sequence[tuple[int, str]] = ((1, "128M"), (10, "128M"))) -> None:
        header("tariff at", "--memory", "whole process", "MB")
        for scale, memory in settings:
            run = self.glmfit("-f", "poisson", models.TARIFF, "--memory", memory, self.data("tariff", scale))
            row(f"{scale}×", memory, f"{run.whole:.2f}", f"{run.megabytes:.0f}")

    def cluster(self) -> None:
        header("tariff at", "run on", "whole process", "rounds", "bytes exchanged")
        job: list[str | Path] = ["-f", "poisson", models.TARIFF, "--json"]
        paths = {scale: self.data("tariff", scale) for scale in (10, 30)}
        alone = {scale: typical([self.glmfit(*job, path, "--threads", "2") for _ in range(self.repeats)])
                 for scale, path in paths.items()}
        row("30×", "--threads 2", f"{alone[30].whole:.2f}", "", "")
        for count, scales in ((1, [30]), (2, [30, 10])):
            with cluster.workers(count, self.binary) as address:
                for scale in scales:
                    run = typical([self.glmfit(*job, paths[scale], "--dask", address) for _ in range(self.repeats)])
                    ratio = json.loads(run.output)["deviance"] / json.loads(alone[scale].output)["deviance"]
                    assert abs(ratio - 1) < 1e-9, "the deviances differ"
                    row(f"{scale}×", f"{count} of Dask's workers", f"{run.whole:.2f}", *run.traffic)

    def spark(self) -> None:
        path = self.data("tariff", 10)
        ours = json.loads(self.glmfit("-f", "poisson", models.TARIFF, "--json", path).output)
        theirs = timed([sys.executable, HERE / "cluster.py", path])
        assert abs(ours["deviance"] / float(theirs.output.split("deviance=")[1]) - 1) < 1e-8, "the deviances differ"
        print(f"\nSpark reads tariff at 10× in {theirs.read:.1f} s, and fits it in {theirs.fit:.1f} s.")

    def huge(self) -> None:
        self.memory([(100, "1G")])

    def small(self) -> None:
        command = [str(self.binary), "-f", "poisson", "Days ~ .", str(HERE.parent.parent / "data" / "quine.csv")]
        times = []
        for _ in range(200):
            started = time.perf_counter()
            subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
            times.append(time.perf_counter() - started)
        print(f"\nA model of 146 rows takes {1000 * median(times):.1f} ms as a whole process.")


def lasso_objective(result: dict[str, Any], path: Path) -> float:
    """The negated objective at the path's last lambda, with the columns' spreads taken afresh from the data."""
    import polars as pl

    frame, penalty = pl.read_csv(path), 0.0
    for entry in result["rows"]:
        term = entry["term"]
        if entry["lambda"] == result["lambda"] and term != "(Intercept)":
            column = frame[term] if term in frame else (frame[term[:2]] == term[2:])
            penalty += abs(entry["estimate"]) * float(column.to_numpy().std())
    return -float(result["deviance"] / (2 * frame.height) + result["lambda"] * penalty)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("folder", type=Path, help="where the data are written once, and kept")
    parser.add_argument("parts", nargs="*",
                        default=["main", "small", "reading", "refits", "variations", "memory", "models", "smooths"],
                        help="those of the default, or huge (7 GB of data), cluster (needs Dask) or spark (pyspark)")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        getattr(Bench(options.binary, options.folder, options.repeats), part)()
