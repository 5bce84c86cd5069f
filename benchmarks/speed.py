"""The real service, two sites on this machine's cores, against pooled libraries in the same run."""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow.csv
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.measuring import (
    CORES,
    CostedFit,
    costed_fit,
    fresh_sites,
    in_turns,
    median_seconds,
    report,
    report_fits,
    scratch,
    seconds_of,
    timed_fit,
    timed_peer,
    write_sites,
)
from examples.demo import FORMULA, load_flights
from examples.demo import write_sites as write_flights
from smr_client.reading.files import read_file
from smr_client.reading.folder import list_folder
from tests.harness.cluster import command
from tests.harness.generators import logistic_table, main_effects

ROWS = 10**7


def _against_peers(
    root: Path, repeats: int, rows: int, d: int, suffix: str, target: float, next_target: float | None = None
) -> list[Path]:
    folders = write_sites(root / "data", rows, partial(logistic_table, d=d), suffix)
    next_model = f"{main_effects(d - 1)} + x1:x{d}"  # Another model of the same size on the same columns.

    def two_fits() -> list[CostedFit]:
        with fresh_sites(root, folders) as cluster:
            return [costed_fit(cluster, main_effects(d)), costed_fit(cluster, next_model)]

    contenders: list[Callable[[], Any]] = [two_fits, lambda: timed_peer(peers.with_glum, folders)[0]]
    ours, theirs = in_turns(repeats, *contenders)
    (firsts, nexts), glum = zip(*ours, strict=True), median(theirs)
    result = firsts[0].result
    scikit = seconds_of(partial(peers.with_scikit_learn, folders))
    report(f"{rows:.0e} rows of {suffix}, {d} covariates", f"glum {glum:.2f} s; scikit-learn, once, {scikit:.2f} s")
    report_fits("  First fit", firsts, "glum", glum, target)
    report_fits("  The next model", nexts, "glum", glum, next_target)
    rounds, beta = peers.newton_from_zero(*peers.read_pooled(folders))
    gap = max(abs(row["estimate"] - b) / row["std_error"] for row, b in zip(result["coefficients"], beta, strict=True))
    report(
        "  Rounds",
        f"{result['rounds']}; Newton from zero {rounds}; gap {gap:.0e} standard errors",
        result["rounds"],
        rounds,
    )
    return folders


def parquet(root: Path, repeats: int) -> None:
    folders = _against_peers(root, repeats, ROWS, 7, "parquet", 0.25, 0.15)
    with fresh_sites(root, folders) as cluster:
        _, result = timed_fit(cluster, main_effects(7))

        fit = partial(cluster.fit, main_effects(7), family="binomial")
        later = median(
            (seconds_of(partial(fit, rounds=15)) - seconds_of(partial(fit, rounds=2))) / 13 for _ in range(repeats)
        )
    x = np.column_stack([np.ones(ROWS), peers.read_pooled(folders)[0]])
    bare = min(
        median_seconds(partial(np.matmul, order(x), np.ones(8)), 15)
        for order in (np.ascontiguousarray, np.asfortranarray)
    )
    report("  A later round", f"{later:.3f} s; X @ beta {bare:.3f} s; {later / bare:.1f} times", later / bare, 5)
    sent = max(site["bytes_sent"] for site in result["sites"]) / result["rounds"] / 1e3
    report("  Bytes a site sends in a round", f"{sent:.1f} kB", sent, 100)


def csv(root: Path, repeats: int) -> None:
    _against_peers(root, repeats, ROWS, 7, "csv", 0.45)


def wide(root: Path, repeats: int) -> None:
    _against_peers(root, repeats, ROWS // 10, 50, "parquet", 0.5)


def reading(root: Path, repeats: int) -> None:
    floats = write_sites(root / "data", 4 * 10**6, logistic_table, "csv")[0]
    (mixed := root / "data" / "flights").mkdir()
    header, rows = load_flights().to_csv(index=False).split("\n", 1)
    (mixed / "data.csv").write_text(header + "\n" + 4 * rows)
    for name, folder in (("8 columns of numbers", floats), ("the flights, 23 mixed columns", mixed)):
        (file,) = list_folder(folder).files
        readers = partial(read_file, file, lambda batch: batch), partial(pyarrow.csv.read_csv, file.path)
        ours, plain = map(median, in_turns(2 * repeats, *(partial(seconds_of, read) for read in readers)))
        report(
            f"Reading a clean CSV, {name}",
            f"{ours:.2f} s; pyarrow {plain:.2f} s; {ours / plain:.2f} times",
            ours / plain,
            1.3,
        )


def guard(root: Path, repeats: int) -> None:
    folders = write_sites(root / "data", 10**6, logistic_table, "parquet")

    def first_fit(*program: str) -> float:
        with fresh_sites(root, folders, program) as cluster:
            return seconds_of(partial(cluster.fit, main_effects(7), family="binomial"))

    unguarded = partial(first_fit, sys.executable, "-m", "benchmarks.unguarded_site")
    guarded, bare = map(median, in_turns(repeats, first_fit, unguarded))
    cost = 100 * (guarded / bare - 1)
    report(
        "The guard, on a first fit of 1e6 rows", f"{guarded:.3f} s; without {bare:.3f} s; {cost:.0f}% more", cost, 25
    )


def start(root: Path, repeats: int) -> None:
    run = partial(subprocess.run, capture_output=True, check=True)
    for program in ("smr-server", "smr-client"):
        seconds = median_seconds(partial(run, command(program, "--help")), 3 * repeats)
        report(f"{program} --help", f"{seconds:.2f} s", seconds, 0.3)
    with fresh_sites(root, write_sites(root / "data" / "small", 1_000, logistic_table, "csv")) as cluster:
        seconds = median(timed_fit(cluster, main_effects(7))[0] for _ in range(3 * repeats))
    report("smr-server fit on 1,000 rows, which is what any fit pays", f"{seconds:.2f} s")
    data = [word for site in write_flights(load_flights(), root / "data" / "flights") for word in ("--data", str(site))]
    seconds = median_seconds(
        partial(run, command("smr-server", "simulate", FORMULA, "--family", "binomial", *data)), repeats
    )
    report("simulate on the flights", f"{seconds:.1f} s", seconds, 10)


MEASURES: dict[str, Callable[[Path, int], None]] = {f.__name__: f for f in (start, reading, guard, parquet, csv, wide)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"default: {', '.join(MEASURES)}")
    parser.add_argument("--repeats", type=int, default=4)
    arguments = parser.parse_args()
    with scratch(5) as root, threadpool_limits(CORES):
        for name in arguments.measures or MEASURES:
            MEASURES[name](root, arguments.repeats)
            shutil.rmtree(root / "data")


if __name__ == "__main__":
    main()
