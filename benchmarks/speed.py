"""The real service, two sites on this machine's cores, against pooled libraries in the same run."""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow.csv

from benchmarks import peers
from benchmarks.measuring import fresh_sites, median_seconds, report, scratch, seconds_of, timed_fit, write_sites
from examples.demo import FORMULA, load_flights
from examples.demo import write_sites as write_flights
from harness.cluster import command
from harness.generators import logistic_table, main_effects
from smr_client.reading.files import read_file
from smr_client.reading.folder import list_folder

ROWS = 10**7


def _against_peers(root: Path, repeats: int, rows: int, d: int, suffix: str, target: float) -> list[Path]:
    folders = write_sites(root / "data", rows, partial(logistic_table, d=d), suffix)
    ours, ready, glum, scikit = [], [], [], []
    for _ in range(repeats):  # In turns, so that a slow spell of the machine hits all alike.
        with fresh_sites(root, folders) as cluster:
            seconds, result = timed_fit(cluster, main_effects(d))
        ours.append(seconds)
        glum.append(seconds_of(partial(peers.with_glum, folders)))
        with fresh_sites(root, folders, parsed=True) as cluster:
            ready.append(timed_fit(cluster, main_effects(d))[0])
        scikit.append(seconds_of(partial(peers.with_scikit_learn, folders)))
    ratio = median(ours) / median(glum)
    times = f"{median(ours):.2f} s ({min(ours):.2f} to {max(ours):.2f})"
    times += f"; glum {median(glum):.2f} s; scikit-learn {median(scikit):.2f} s"
    report(f"First fit, {rows:.0e} rows of {suffix}, {d} covariates", f"{times}; {ratio:.2f} times glum", ratio, target)
    ratio = median(ready) / median(glum)
    report("  With the files parsed at the daemons' start", f"{median(ready):.2f} s; {ratio:.2f} times glum")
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
    folders = _against_peers(root, repeats, ROWS, 7, "parquet", 0.5)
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
    report("  A later round", f"{later:.3f} s; X @ beta {bare:.3f} s; {later / bare:.1f} times", later / bare, 10)
    sent = max(site["bytes_sent"] for site in result["sites"]) / result["rounds"] / 1e3
    report("  Bytes a site sends in a round", f"{sent:.1f} kB", sent, 100)


def csv(root: Path, repeats: int) -> None:
    _against_peers(root, repeats, ROWS, 7, "csv", 0.8)


def wide(root: Path, repeats: int) -> None:
    _against_peers(root, repeats, ROWS // 10, 50, "parquet", 0.8)


def reading(root: Path, repeats: int) -> None:
    floats = write_sites(root / "data", 4 * 10**6, logistic_table, "csv")[0]
    (mixed := root / "data" / "flights").mkdir()
    header, rows = load_flights().to_csv(index=False).split("\n", 1)
    (mixed / "data.csv").write_text(header + "\n" + 4 * rows)
    for name, folder in (("8 columns of numbers", floats), ("the flights, 23 mixed columns", mixed)):
        (file,) = list_folder(folder).files
        readers = partial(read_file, file, lambda batch: batch), partial(pyarrow.csv.read_csv, file.path)
        ours, plain = map(
            median, zip(*([seconds_of(read) for read in readers] for _ in range(2 * repeats)), strict=True)
        )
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

    pairs = [(first_fit(), first_fit(sys.executable, "-m", "benchmarks.unguarded_site")) for _ in range(2 * repeats)]
    guarded, bare = map(median, zip(*pairs, strict=True))
    cost = 100 * (guarded / bare - 1)
    report(
        "The guard, on a first fit of 1e6 rows", f"{guarded:.3f} s; without {bare:.3f} s; {cost:.0f}% more", cost, 25
    )


def start(root: Path, repeats: int) -> None:
    run = partial(subprocess.run, capture_output=True, check=True)
    for program in ("smr-server", "smr-client"):
        seconds = median_seconds(partial(run, command(program, "--help")), 3 * repeats)
        report(f"{program} --help", f"{seconds:.2f} s", seconds, 0.3)
    data = [word for site in write_flights(load_flights(), root / "data") for word in ("--data", str(site))]
    seconds = median_seconds(
        partial(run, command("smr-server", "simulate", FORMULA, "--family", "binomial", *data)), repeats
    )
    report("simulate on the flights", f"{seconds:.1f} s", seconds, 10)


MEASURES: dict[str, Callable[[Path, int], None]] = {f.__name__: f for f in (start, reading, guard, parquet, csv, wide)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"default: {', '.join(MEASURES)}")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    with scratch(5) as root:
        for name in arguments.measures or MEASURES:
            MEASURES[name](root, arguments.repeats)
            shutil.rmtree(root / "data")


if __name__ == "__main__":
    main()
