"""Multiple imputation: how often its intervals cover the truth, and its speed and memory beside the pooled peers.

`coverage` runs in one process. `speed` runs the real service, and R's mice if Rscript has it.
"""

import argparse
import shutil
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.typing import NDArray
from statsmodels.imputation.mice import MICE, MICEData

from benchmarks.measuring import Columns, fresh_sites, peak_anonymous_memory, report, scratch, timed_fit, write_sites
from smr_client.design.pieces import MemoryPiece
from smr_client.disclosure.policy import Policy
from smr_client.executors import prepare_process
from smr_common.arrays import Bools, Floats
from smr_common.formula.values import Factor, Numbers
from smr_common.protocol.options import make_fit
from smr_server._results.model_fit import ModelFit
from tests.harness.in_process import Site, run_job

SETS, SITES, SITE_ROWS = 20, 3, 400
_EFFECTS = {"gaussian": [0.5], "binomial": [0.5], "cox": [0.25, 0.5]}
_NAMES = [f"x{number}" for number in range(1, 11)]
_FORMULA = f"y ~ {' + '.join(_NAMES)}"
_MICE = """suppressMessages(library(mice)); files <- commandArgs(TRUE); rows <- do.call(rbind, lapply(files, read.csv))
cat(pool(with(mice(rows, %d, printFlag = FALSE), glm(%s, binomial)))$pooled$estimate)"""


def _chance(eta: Floats, rng: np.random.Generator) -> Bools:
    return rng.logistic(size=len(eta)) < eta


def _site(family: str, effect: float, rng: np.random.Generator) -> MemoryPiece:
    """x and g are missing at random: more often where the outcome is high together with z, which is always there."""
    z = rng.normal(size=SITE_ROWS)
    x, g = 0.5 * z + rng.normal(size=SITE_ROWS), _chance(0.5 * z, rng)
    eta = effect * (x + z + g)
    columns: dict[str, NDArray[Any]] = {"z": z, "y": eta + rng.normal(size=SITE_ROWS)}
    high = columns["y"] > 0.25
    if family == "binomial":
        high = columns["y"] = _chance(eta - 0.25, rng)
    elif family == "cox":
        failure, leaving = rng.exponential(np.exp(-eta)), rng.uniform(0, 2, SITE_ROWS)
        columns["t"], high = np.minimum(failure, leaving), failure < leaving
        columns["y"] = high
    odds = -2 + high * (1.5 + z)
    columns["x"] = np.where(_chance(odds, rng), np.nan, x)
    factor = Factor(np.where(_chance(odds - 1, rng), -1, g), ("no", "yes"))
    return MemoryPiece({name: Numbers(own * 1.0) for name, own in columns.items()} | {"g": factor}, SITE_ROWS)


def coverage(repeats: int, families: Sequence[str]) -> None:
    prepare_process()
    print("| Family | Each effect | Incomplete rows | Imputed: x, z, g | Dropped: x, z, g |\n" + "| --- " * 5 + "|")
    for family, effect in [(name, size) for name in families for size in _EFFECTS[name]]:
        covered, kept = np.zeros((2, 3)), np.zeros(2)
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            pieces = [_site(family, effect, rng) for _ in range(SITES)]
            for way, sets in enumerate((SETS, None)):
                fit = make_fit(f"{'Surv(t, y)' if family == 'cox' else 'y'} ~ x + z + g", family=family, impute=sets)
                result = run_job(fit, [Site(f"s{n}", fit, [own], Policy().rules) for n, own in enumerate(pieces)])
                assert isinstance(result, ModelFit)
                covered[way] += [(c.conf_low or 0.0) < effect < (c.conf_high or 0.0) for c in result.coefficients[-3:]]
                kept[way] += result.rows
        shares = (", ".join(f"{100 * own / repeats:.1f}" for own in counts) for counts in covered)
        print(f"| {family} | {effect} | {1 - kept[1] / kept[0]:.0%} | {' | '.join(shares)} |", flush=True)


def _wide_rows(rows: int, rng: np.random.Generator) -> Columns:
    """Each of ten correlated covariates lacks 5% of its values."""
    x = rng.normal(size=(len(_NAMES), rows)) + 0.5 * rng.normal(size=rows)
    y = _chance(0.2 * x.sum(axis=0), rng).astype(np.int8)
    frame = pd.DataFrame(np.where(rng.random(x.shape) < 0.05, np.nan, x.round(4)).T, columns=_NAMES).assign(y=y)
    return {name: frame[name] for name in frame}


def _ours(root: Path, folders: Sequence[Path]) -> tuple[float, float, Floats, Floats]:
    with fresh_sites(root, folders) as cluster, peak_anonymous_memory(cluster) as peaks:
        seconds, result = timed_fit(cluster, _FORMULA, "--impute", str(SETS))
    estimates, errors = np.array([(row["estimate"], row["std_error"]) for row in result["coefficients"]]).T
    return seconds, max(peaks[folder.name] for folder in folders), estimates, errors


def _mice(files: Sequence[Path]) -> Floats:
    done = subprocess.run(
        ["Rscript", "-e", _MICE % (SETS, _FORMULA), *files], capture_output=True, text=True, check=True
    )
    return np.array(done.stdout.split(), dtype=np.float64)


def _statsmodels(files: Sequence[Path]) -> Floats:
    rows = MICEData(pd.concat(map(pd.read_csv, files), ignore_index=True))
    return np.asarray(MICE(_FORMULA, sm.GLM, rows, init_kwds={"family": sm.families.Binomial()}).fit(10, SETS).params)


def speed(rows: int) -> None:
    with scratch(1) as root:
        folders = write_sites(root / "data", rows, _wide_rows, "csv")
        ours, memory, estimates, errors = _ours(root, folders)
        report(f"smr, {rows:,} rows", f"{ours:.1f} s, and at most {memory:.0f} MiB at a site")
        seconds, more, *_ = _ours(root, write_sites(root / "more", 4 * rows, _wide_rows, "csv"))
        report("Four times the rows", f"{seconds:.1f} s and {more:.0f} MiB; times the memory", more / memory, 4)
        for name, peer in (("statsmodels", _statsmodels), *[("mice", _mice)] * bool(shutil.which("Rscript"))):
            started = time.perf_counter()
            distance = np.abs((peer([folder / "data.csv" for folder in folders]) - estimates) / errors).max()
            theirs = time.perf_counter() - started
            found = f"{theirs:.1f} s, {distance:.2f} standard errors away; smr takes {ours / theirs:.2f} times that"
            report(name, found, ours / theirs, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "speed"])
    parser.add_argument("--repeats", type=int, default=500)
    parser.add_argument("--rows", type=int, default=10**5)
    parser.add_argument("--families", nargs="+", choices=list(_EFFECTS), default=list(_EFFECTS))
    given = parser.parse_args()
    coverage(given.repeats, given.families) if given.part == "coverage" else speed(given.rows)


if __name__ == "__main__":
    main()
