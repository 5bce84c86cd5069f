"""Ordinal and multinomial models on the real service, two sites on this machine's cores, against pooled libraries.

The peers are the fastest that were found. R's rms, with `lrm.fit` or `orm.fit`, takes several times as long.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from edi_kernels import fast_ordinal_regression
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.measuring import CORES, Columns, against_peers, scratch, timed_peer, write_sites
from benchmarks.peers import read_pooled
from smr_common.arrays import Floats
from tests.harness.generators import covariates, main_effects


def _grades(rows: int, rng: np.random.Generator) -> Columns:
    """Seven covariates, and four categories of about equal size."""
    x = covariates("mzNormal", rows, rng)
    y = np.digitize(0.25 * x.sum(axis=0) + rng.logistic(size=rows), [-1.5, 0, 1.5]) + 1.0
    return {f"x{j + 1}": column for j, column in enumerate(x)} | {"y": y}


def _with_edi_kernels(folders: Sequence[Path]) -> Floats:
    return np.asarray(fast_ordinal_regression(*read_pooled(folders))["b"])


def _with_scikit_learn(solver: str, folders: Sequence[Path]) -> Floats:
    model = LogisticRegression(C=np.inf, solver=solver).fit(*read_pooled(folders))
    coefficients = np.column_stack([model.intercept_, model.coef_])
    return np.ravel(coefficients[1:] - coefficients[0])


_PEERS: dict[str, dict[str, Callable[[Sequence[Path]], Floats]]] = {
    "ordinal": {"edi-kernels": _with_edi_kernels},
    "multinomial": {f"scikit-learn, {way}": partial(_with_scikit_learn, way) for way in ("lbfgs", "newton-cholesky")},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"default: {', '.join(_PEERS)}")
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=4)
    arguments = parser.parse_args()
    with scratch(1) as root, threadpool_limits(CORES):
        folders = write_sites(root / "data", arguments.rows, _grades, "parquet")
        for family in arguments.families or _PEERS:
            peers = {name: partial(timed_peer, fit, folders) for name, fit in _PEERS[family].items()}
            against_peers(root, folders, main_effects(7), family, peers, arguments.repeats, 0.5)


if __name__ == "__main__":
    main()
