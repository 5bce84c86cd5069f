"""A Cox model on the real service, two sites on this machine's cores, against statsmodels on the pooled rows."""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

from benchmarks.measuring import Columns, fresh_sites, report, scratch, write_sites
from smr_common.arrays import Floats

_COVARIATES = [f"x{number}" for number in range(1, 8)]


def _follow_up(rows: int, rng: np.random.Generator) -> Columns:
    """Whole days over ten years. About half of the rows have an event."""
    x = rng.normal(size=(len(_COVARIATES), rows))
    failure, leaving = rng.exponential(2_000 / np.exp(0.2 * x.sum(axis=0))), rng.uniform(0, 3_650, rows)
    outcome = {"time": np.ceil(np.minimum(failure, leaving)), "event": (failure <= leaving).astype(np.int8)}
    return dict(zip(_COVARIATES, x, strict=True)) | outcome


def _ours(root: Path, folders: Sequence[Path]) -> tuple[float, int, Floats]:
    with fresh_sites(root, folders) as cluster:
        started = time.perf_counter()
        done = cluster.server("fit", f"Surv(time, event) ~ {' + '.join(_COVARIATES)}", "--family", "cox", "--json")
        seconds = time.perf_counter() - started
    if done.returncode:
        raise SystemExit(done.stderr)
    result = json.loads(done.stdout)
    return seconds, result["rounds"], np.array([row["estimate"] for row in result["coefficients"]])


def _pooled(folders: Sequence[Path]) -> tuple[float, Floats, Floats]:
    started = time.perf_counter()
    frame = pd.concat(pd.read_parquet(folder).assign(site=number) for number, folder in enumerate(folders))
    fit = PHReg(frame.time, frame[_COVARIATES], frame.event, strata=frame.site.to_numpy(), ties="efron").fit()
    return time.perf_counter() - started, fit.params, fit.bse


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    rows = parser.parse_args().rows
    with scratch(1) as root:
        folders = write_sites(root / "data", rows, _follow_up, "parquet")
        ours, rounds, beta = _ours(root, folders)
        report(f"smr, {rows:,} rows", f"{ours:.2f} s in {rounds} rounds")
        theirs, reference, errors = _pooled(folders)
    report("statsmodels", f"{theirs:.2f} s; smr takes {ours / theirs:.2f} times that", ours / theirs, 1)
    report("Distance", f"{np.abs((beta - reference) / errors).max():.1e} standard errors")


if __name__ == "__main__":
    main()
