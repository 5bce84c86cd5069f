"""Generated rows, and a task of every kind of job on them."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from smr_common.formula.tree import Column
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.job import Task
from smr_common.protocol.noise_options import read_bounds
from smr_common.protocol.options import make_fit
from smr_server._analyst.choosing import evaluation_of, margins_of
from smr_server._analyst.session import Finished
from tests.harness.cluster import Cluster
from tests.harness.generators import logistic_table, main_effects

FORMULA = main_effects(3)
_BOUNDS = "x1=-4:4,x2=-4:4,x3=-4:4"
_NOISY = ("noisy_glm", "private_describe", "budget")  # What is left of a budget changes with every job.


def write_study(folder: Path, rows: int, seed: int, files: int = 1) -> Path:
    folder.mkdir(parents=True)
    for number in range(files):
        rng = np.random.default_rng([seed, number])
        table: dict[str, Any] = dict(logistic_table(rows, rng, 3))
        ward = rng.integers(0, 40, rows)
        mean = np.exp(0.3 * table["x1"] + 0.4 * np.sin(ward))
        table |= {"ward": ward, "arm": rng.choice(["control", "treated"], rows), "time": rng.exponential(1 / mean)}
        table["visits"] = rng.negative_binomial(2, 2 / (2 + mean))
        table |= {"cause": rng.integers(0, 3, rows), "share": rng.uniform(1, 2, rows)}
        table["dose"] = pa.array(rng.normal(size=rows), mask=rng.random(rows) < 0.2)
        pq.write_table(pa.table(table), folder / f"{number}.parquet")
    return folder


def _fitted(cluster: Cluster, formula: str, family: str) -> Finished:
    job = cluster.session.wait(cluster.launch(formula, family=family), timeout=600).signed.id
    finished = cluster.session.peek(job, figures=True)[2]
    assert finished
    return finished


def every_kind(cluster: Cluster) -> list[Task]:
    """Two models are fitted at all sites first, for `evaluate` and `margins`."""
    finished, cox = _fitted(cluster, f"{FORMULA} + arm", "binomial"), _fitted(cluster, "Surv(time, y) ~ x1", "cox")
    fitted = finished.model()
    return [
        make_fit(FORMULA, family="binomial", rounds=8),
        make_fit(FORMULA, family="binomial", cluster="ward"),
        make_fit("visits ~ x1 + arm", family="negative-binomial"),
        make_fit("visits ~ x1 + (1 | ward)", family="poisson"),
        make_fit("Surv(time, y) ~ x1 + arm", family="cox"),
        make_fit("cut(x1, c(-Inf, -1, 1, Inf)) ~ x2 + arm", family="ordinal", cluster="ward"),
        make_fit("cut(x1, c(-Inf, -1, 1, Inf)) ~ x2 + arm", family="multinomial", robust=True),
        make_survival("Surv(time, y) ~ arm"),
        DescribeColumns((Column("x1"), Column("visits")), by=Column("arm")),
        evaluation_of(*fitted),
        margins_of(*fitted, "arm", figures=finished.figures),
        make_survival("Surv(time, factor(cause)) ~ arm"),
        DescribeColumns((Column("x1"), Column("arm")), weights=Column("share")),
        make_fit("y ~ x1 + dose", family="binomial", impute=3),
        make_fit("Surv(time, y) ~ x1 + dose", impute=3, baseline=[1]),
        make_fit(FORMULA, family="binomial", penalty="bic"),
        evaluation_of(*cox.model()),
        Moments((Column("x2"),), (2,)),
        ListColumns(),
        make_fit(FORMULA, family="binomial", epsilon=1, bounds=_BOUNDS),
        PrivateDescribe(DescribeColumns((Column("x1"),)), epsilon=1.0, bounds=read_bounds("x1=-4:4")),
        ShowBudget(),
    ]


def essence(task: Task, result: dict[str, Any]) -> Any:
    """Return what two runs of one task must have in common. With noise that is only its fields and terms."""
    if task.kind in _NOISY:
        return [*result, *(coefficient["term"] for coefficient in result.get("coefficients", ()))]
    return without_ids(result)


def without_ids(result: Any) -> Any:
    if isinstance(result, dict):
        return {name: without_ids(value) for name, value in result.items() if name not in ("job", "row_set")}
    return [without_ids(item) for item in result] if isinstance(result, list) else result
