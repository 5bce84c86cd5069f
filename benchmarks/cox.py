"""A Cox model on the real service, two sites on this machine's cores, against PyPI's `survival` on the pooled rows."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from survival.regression import coxph_fit, coxph_fit_raw

from benchmarks.measuring import Columns, against_peers, scratch, timed_peer, write_sites
from smr_common.arrays import Floats

_COVARIATES = [f"x{number}" for number in range(1, 8)]


def _follow_up(rows: int, rng: np.random.Generator) -> Columns:
    """Whole days over ten years. About half of the rows have an event."""
    x = rng.normal(size=(len(_COVARIATES), rows))
    failure, leaving = rng.exponential(2_000 / np.exp(0.2 * x.sum(axis=0))), rng.uniform(0, 3_650, rows)
    outcome = {"time": np.ceil(np.minimum(failure, leaving)), "event": (failure <= leaving).astype(np.int8)}
    return dict(zip(_COVARIATES, x, strict=True)) | outcome


def _pooled(fit: Callable[..., Any], folders: Sequence[Path]) -> Floats:
    """Each site is a stratum, and ties are Efron's."""
    tables = [pq.read_table(folder / "data.parquet") for folder in folders]
    table, sites = pa.concat_tables(tables), np.arange(len(tables), dtype=np.int32).repeat([*map(len, tables)])
    x = np.column_stack([table[name].to_numpy() for name in _COVARIATES])
    return np.array(
        fit(table["time"].to_numpy(), table["event"].to_numpy().astype(np.int32), x, strata=sites).coefficients
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=4)
    parser.add_argument("--bare", action="store_true", help="The peer leaves out its concordance and residuals.")
    arguments = parser.parse_args()
    name, fit = ("coxph_fit_raw", partial(coxph_fit_raw, resid=False)) if arguments.bare else ("coxph_fit", coxph_fit)
    with scratch(1) as root:
        folders = write_sites(root / "data", arguments.rows, _follow_up, "parquet")
        peers = {f"survival's {name}": partial(timed_peer, _pooled, fit, folders)}
        against_peers(
            root, folders, f"Surv(time, event) ~ {' + '.join(_COVARIATES)}", "cox", peers, arguments.repeats, 0.3
        )


if __name__ == "__main__":
    main()
