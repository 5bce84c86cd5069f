"""Pooled fits by other libraries. Reading the files counts; importing the library does not."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from glum import GeneralizedLinearRegressor
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from smr_common.arrays import Floats


def read_pooled(folders: Sequence[Path]) -> tuple[Floats, Floats]:
    paths = [path for folder in folders for path in sorted(folder.iterdir())]
    table = pa.concat_tables(pq.read_table(p) if p.suffix == ".parquet" else pyarrow.csv.read_csv(p) for p in paths)
    x = np.empty((len(table), table.num_columns - 1), order="F")
    for place, name in enumerate(table.column_names[:-1]):
        np.concatenate([chunk.to_numpy() for chunk in table[name].chunks], out=x[:, place])
    return x, table["y"].to_numpy().astype(np.float64, copy=False)


def with_glum(folders: Sequence[Path]) -> Floats:
    model = GeneralizedLinearRegressor(family="binomial", alpha=0).fit(*read_pooled(folders))
    return np.append(model.intercept_, model.coef_)


def with_scikit_learn(folders: Sequence[Path]) -> Floats:
    model = LogisticRegression(C=np.inf, solver="newton-cholesky").fit(*read_pooled(folders))
    return np.append(model.intercept_, model.coef_)


def newton_from_zero(x: Floats, y: Floats) -> tuple[int, Floats]:
    """Return the rounds of federated Newton's method, stopped by our own rule, and its estimate."""
    x = np.column_stack([np.ones(len(y)), x])
    beta = np.zeros(x.shape[1])
    for rounds in range(1, 50):
        mu = expit(x @ beta)
        covariance = np.linalg.inv((x.T * (mu * (1 - mu))) @ x)
        step = covariance @ ((y - mu) @ x)
        beta = beta + step
        if np.abs(step / np.sqrt(np.diag(covariance))).max() < 1e-3:
            return rounds, beta
    raise RuntimeError("Newton's method did not converge.")
