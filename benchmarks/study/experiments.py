"""The paper's experiments. Each takes the rows of its standard setting and a seed, and gives records."""

import json
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import smr_server
from benchmarks.study import comparators
from benchmarks.study.trials import Record, Trial, compact, equal_depth, k_means
from smr_client.blocks.grids import Grid
from smr_client.executors import prepare_process
from tests.harness import generators
from tests.harness.generators import DISTRIBUTIONS, covariates
from tests.harness.in_process import piece_of

Rng = np.random.Generator
PAPER_ROWS = 10**6
MONTH_ROWS = 10_000
ITERATIONS = 8


def _blocks(rows: int, blocks: int = 1_000) -> int:
    """Quick runs have fewer rows, and then fewer blocks."""
    return max(50, blocks * min(rows, PAPER_ROWS) // PAPER_ROWS)


def _subsample(rows: int) -> int:
    return min(comparators.SUBSAMPLE, rows // 4)


def _compare(trial: Trial, rng: Rng) -> None:
    trial.note("A-opt", comparators.a_optimal(trial.design, trial.y, _subsample(len(trial.y)), rng))
    trial.note("DC", comparators.divide_and_conquer(trial.design, trial.y))


def distributions(rows: int, rng: Rng) -> Iterator[Trial]:
    for name in DISTRIBUTIONS:
        x = covariates(name, rows, rng)
        # The paper clusters the raw columns. The product standardises them, which matters only for ueNormal.
        grid, clusters = equal_depth(x, 4), k_means(x, _blocks(rows), rng, standardise=False)
        logistic, linear = (Trial.of({"table": link, "setting": name}, link, x, rng) for link in ("logit", "identity"))
        for trial in (logistic, linear):
            trial.representatives("equal-depth", grid)
            trial.representatives("k-means", clusters)
        _compare(logistic, rng)
        logistic.note("SGD", comparators.stochastic_gradient(logistic.design, logistic.y))
        if name == "ueNormal":
            logistic.representatives("standardised", k_means(x, _blocks(rows), rng), afresh=False)
        linear.note("median", linear.run(grid, method="median")[0][-1])
        linear.note("midpoint", linear.run(Grid.learn(x, 4, True), method="midpoint", partition="equal-depth")[0][-1])
        linear.note("IBOSS", comparators.iboss(linear.design, linear.y, _subsample(rows)))
        yield from (logistic, linear)


def models(rows: int, rng: Rng) -> Iterator[Trial]:
    x = covariates("mzNormal", rows, rng)
    clusters = k_means(x, _blocks(rows), rng)
    for setting, link in (("cloglog", "cloglog"), ("Poisson", "log")):
        trial = Trial.of({"table": "models", "setting": setting}, link, x, rng)
        trial.representatives("k-means", clusters)
        yield trial
    a, b, c = x[:3]
    products = np.array([a, b, c, a * b, a * c, b * c, a * b * c])
    trial = Trial.of({"table": "models", "setting": "interactions"}, "logit", products, rng)
    trial.representatives("k-means", k_means(products, _blocks(rows), rng, standardise=False))
    trial.representatives("covariates", k_means(x[:3], _blocks(rows), rng))
    yield trial


def sizes(rows: int, rng: Rng) -> Iterator[Trial]:
    for count in (rows // 10, rows, rows * 10):
        x = covariates("mzNormal", count, rng)
        trial = Trial.of({"table": "N", "setting": count}, "logit", x, rng)
        trial.representatives("k-means", k_means(x, _blocks(rows), rng))
        _compare(trial, rng)
        yield trial


def partitions(rows: int, rng: Rng) -> Iterator[Trial]:
    x = covariates("mzNormal", rows, rng)
    trial = Trial.of({"table": "partitions", "setting": 0}, "logit", x, rng)
    for blocks in (500, 1_000, 2_000, 3_000):
        trial.label = {"table": "K", "setting": blocks}
        trial.representatives("k-means", k_means(x, _blocks(rows, blocks), rng))
    for splits in (2, 3, 4, 5):
        trial.label = {"table": "m", "setting": splits}
        trial.representatives("equal-depth", equal_depth(x, splits))
    for ordered in range(8):  # So many covariates are cut at their quartiles; the rest of the split is random.
        trial.label = {"table": "homogeneity", "setting": ordered}
        cells = equal_depth(x[:ordered], 4).labels.astype(np.int64)
        pieces = max(1, 4 ** (7 - ordered) * rows // PAPER_ROWS)
        trial.representatives("equal-depth", compact(cells * pieces + rng.integers(0, pieces, rows)))
    yield trial


def dimensions(rows: int, rng: Rng) -> Iterator[Trial]:
    for d in (4, 7, 15, 30, 50):
        truth = rng.standard_normal(d + 1)
        x = covariates("mzNormal", rows, rng, d)
        trial = Trial.of({"table": "d", "setting": d}, "logit", x, rng, 3 * truth / np.linalg.norm(truth))
        trial.representatives("k-means", k_means(x, _blocks(rows, 1_000) + 2 * d * (rows < PAPER_ROWS), rng))
        if rows >= PAPER_ROWS or d < 15:  # A small pilot is separable in many dimensions.
            _compare(trial, rng)
        yield trial


def iterations(rows: int, rng: Rng) -> Iterator[Trial]:
    for name in ("mzNormal", "ueNormal"):
        x = covariates(name, rows, rng)
        trial = Trial.of({"table": "iterations", "setting": 0}, "logit", x, rng)
        clusters = k_means(x, _blocks(rows), rng, standardise=False)
        for method, afresh, rounds in (("smr", True, ITERATIONS), ("smr-exact", False, 4)):
            for done, beta in enumerate(trial.run(clusters, afresh, method=method, rounds=rounds)[0]):
                trial.note(f"{name} {method} by round", beta, setting=done + 1)
        yield trial


def small_samples(rows: int, rng: Rng) -> Iterator[Trial]:
    for name in DISTRIBUTIONS:
        x = covariates(name, 10_000, rng)
        trial = Trial.of({"table": "small", "setting": name}, "logit", x, rng)
        trial.representatives("k-means", k_means(x, 1_000, rng, standardise=False))
        trial.note("SRS", comparators.simple_random(trial.design, trial.y, 1_000, rng))
        trial.note("A-opt", comparators.a_optimal(trial.design, trial.y, 1_000, rng))
        yield trial


def airline(rows: int, rng: Rng) -> Iterator[Trial]:
    for table, truth in (("oracle", generators.ORACLE), ("inflated", generators.INFLATED_ORACLE)):
        periods = (60, 120, 240, 387) if rows >= PAPER_ROWS else (12,)
        files = [generators.flights(month, MONTH_ROWS, truth, rng) for month in range(periods[-1])]
        for months in periods:
            data = {name: np.concatenate([file[name] for file in files[:months]]) for name in files[0]}
            dummies = [
                data[name] == level
                for name, top in (("quarter", 4), ("weekday", 7), ("block", 4))
                for level in range(2, top + 1)
            ]
            design = np.vstack([np.ones(len(data["late"])), *dummies, data["distance"]])
            pieces = [piece_of(file, number) for number, file in enumerate(files[:months])]
            label = {"table": table, "setting": months}
            trial = Trial(label, generators.AIRLINE_FORMULA, "logit", pieces, truth, design, data["late"], True)
            trial.representatives("files", None, afresh=False, partition="equal-depth", splits=8, by="weekday,block")
            yield trial


def service(rows: int, rng: Rng) -> Iterator[Trial]:
    """The standard setting through `simulate`: one site process, under the default policy but for its large blocks."""
    x = covariates("mzNormal", rows, rng)
    trial = Trial.of({"table": "service", "setting": "mzNormal"}, "logit", x, rng)
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(pa.table([*x, trial.y], list(trial.pieces[0].columns())), Path(folder, "data.parquet"))
        (policy := Path(folder, "policy.yaml")).write_text("min_block_rows_per_parameter: 0")
        with smr_server.simulate(folder, policy=policy) as federation:
            for method in ("mr", "smr", "smr-exact"):
                result = federation.fit(
                    trial.formula, family="binomial", method=method, partition="kmeans", blocks=_blocks(rows)
                )
                trial.note(f"k-means {method}", result.params.to_numpy(), rounds=result.rounds)
    yield trial


EXPERIMENTS: dict[str, Callable[[int, Rng], Iterator[Trial]]] = {
    experiment.__name__: experiment
    for experiment in (
        distributions,
        models,
        sizes,
        partitions,
        dimensions,
        iterations,
        small_samples,
        airline,
        service,
    )
}


def replicate(task: tuple[str, int, int, Path]) -> list[Record]:
    name, rows, number, folder = task
    path = folder / f"{name}-{rows}-{number}.json"
    if not path.exists():
        prepare_process()
        rng = np.random.default_rng([zlib.crc32(name.encode()), number])
        path.write_text(json.dumps([record for trial in EXPERIMENTS[name](rows, rng) for record in trial.records]))
        print(f"{name} {number + 1}", file=sys.stderr, flush=True)
    return list(json.loads(path.read_text()))
