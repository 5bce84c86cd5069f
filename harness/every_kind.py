"""Generated rows, and a task of every kind of job on them."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness.cluster import Cluster
from harness.generators import logistic_table, main_effects
from smr_common.formula.tree import Column
from smr_common.protocol.job import Task
from smr_common.protocol.options import make_fit
from smr_kinds.columns.task import ListColumns
from smr_kinds.describe.task import DescribeColumns
from smr_kinds.evaluate.choosing import evaluation_of
from smr_kinds.moments.task import Moments
from smr_kinds.survival.task import make_survival

FORMULA = main_effects(3)


def write_study(folder: Path, rows: int, seed: int, files: int = 1) -> Path:
    folder.mkdir(parents=True)
    for number in range(files):
        rng = np.random.default_rng([seed, number])
        table: dict[str, Any] = dict(logistic_table(rows, rng, 3))
        ward = rng.integers(0, 40, rows)
        mean = np.exp(0.3 * table["x1"] + 0.4 * np.sin(ward))
        table |= {"ward": ward, "arm": rng.choice(["control", "treated"], rows), "time": rng.exponential(1 / mean)}
        table["visits"] = rng.negative_binomial(2, 2 / (2 + mean))
        pq.write_table(pa.table(table), folder / f"{number}.parquet")
    return folder


def every_kind(cluster: Cluster) -> list[Task]:
    """One model is fitted at all sites first, for `evaluate`."""
    fitted = cluster.session.wait(cluster.launch(FORMULA, family="binomial"), timeout=600).model()
    return [
        make_fit(FORMULA, family="binomial", rounds=8),
        make_fit(FORMULA, family="binomial", cluster="ward"),
        make_fit("visits ~ x1 + arm", family="negative-binomial"),
        make_fit("visits ~ x1 + (1 | ward)", family="poisson"),
        make_fit("Surv(time, y) ~ x1 + arm", family="cox"),
        make_survival("Surv(time, y) ~ arm"),
        DescribeColumns((Column("x1"), Column("visits")), by=Column("arm")),
        evaluation_of(*fitted),
        Moments((Column("x2"),), (2,)),
        ListColumns(),
    ]


def essence(result: Any) -> Any:
    """Return a result's JSON without what may differ between two runs of one task: its id, and the ledger's numbers."""
    if isinstance(result, dict):
        return {name: essence(value) for name, value in result.items() if name not in ("job", "row_set")}
    return [essence(item) for item in result] if isinstance(result, list) else result
