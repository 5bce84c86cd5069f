"""Beyond memory: a hundred million rows, a wide factor, and the paper's airline design at its full size."""

import argparse
import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measuring import (
    SITES,
    Columns,
    fresh_sites,
    in_turns,
    peak_anonymous_memory,
    report,
    scratch,
    timed_fit,
    write_sites,
)
from tests.harness import generators
from tests.harness.cluster import AGGREGATOR
from tests.harness.generators import logistic_table, main_effects

_REPEATS = 3
AIRLINE_ROWS, AIRLINE_FILES = 188_690_624, 387


def _first_fit(root: Path, folders: list[Path], name: str, formula: str, *flags: str) -> float:
    with fresh_sites(root, folders) as cluster, peak_anonymous_memory(cluster) as peaks:
        seconds, result = timed_fit(cluster, formula, *flags)
    memory = max(peaks[folder.name] for folder in folders)
    sent = max(site["bytes_sent"] for site in result["sites"]) / result["rounds"] / 1e3
    blocks = sum(site["blocks"] for site in result["sites"])
    found = f"{result['rows']:,} rows, {blocks:,} blocks, {result['rounds']} rounds, "
    found += f"{sent:,.1f} kB a round, {seconds:.1f} s"
    report(
        name, f"{found}; anonymous memory: aggregator {peaks[AGGREGATOR]:.0f} MiB, site {memory:.0f} MiB", memory, 1024
    )
    if formula == generators.AIRLINE_FORMULA:
        errors = np.array([row["estimate"] for row in result["coefficients"]]) - generators.ORACLE
        report("  RMSE from the oracle", f"{1e3 * np.sqrt(np.mean(errors**2)):.2f} thousandths")
    return seconds


def rows(root: Path) -> None:
    sizes = {
        count: write_sites(root / "data" / str(count), count, logistic_table, "parquet") for count in (10**7, 10**8)
    }
    os.sync()  # Otherwise the fits would share the disk and the cores with the writing of their own input.
    fits = (
        partial(_first_fit, root, folders, f"{count:.0e} rows", main_effects(7)) for count, folders in sizes.items()
    )
    small, large = map(median, in_turns(_REPEATS, *fits))
    report("Time at 1e8 rows against 1e7", f"{large / small:.1f} times", large / small, 11)


def factor(root: Path) -> None:
    labels = pa.array([f"clinic {number}" for number in range(200)])

    def make(count: int, rng: np.random.Generator) -> Columns:
        return logistic_table(count, rng, 2) | {"clinic": labels.take(rng.integers(0, 200, count))}

    _first_fit(root, write_sites(root / "data", 10**7, make, "parquet"), "A 200-level factor", "y ~ x1 + x2 + clinic")


def airline(root: Path) -> None:
    folders, rng = [root / "data" / site for site in SITES], np.random.default_rng(0)
    for month in range(AIRLINE_FILES):
        count = (AIRLINE_ROWS + month) // AIRLINE_FILES
        columns = generators.flights(month, count, generators.ORACLE, rng)
        (folder := folders[month % len(folders)]).mkdir(parents=True, exist_ok=True)
        pq.write_table(
            pa.table({name: data.astype(np.int16) for name, data in columns.items()}), folder / f"{month:03}.parquet"
        )
    flags = ("--partition", "equal-depth", "--splits", "8", "--by", "weekday,block")
    _first_fit(root, folders, "The airline design", generators.AIRLINE_FORMULA, *flags)


MEASURES: dict[str, Callable[[Path], None]] = {measure.__name__: measure for measure in (rows, factor, airline)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"of {', '.join(MEASURES)}; default: all but airline")
    with scratch(25) as root:
        for name in parser.parse_args().measures or ("rows", "factor"):
            MEASURES[name](root)
            shutil.rmtree(root / "data")


if __name__ == "__main__":
    main()
