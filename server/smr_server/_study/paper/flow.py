"""The flow of rows into each analysis, as far as its result tells it. No site says how many rows a filter left out."""

from collections.abc import Iterator
from dataclasses import dataclass

from smr_common.formula.spelling import spell
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.study.plan import Evaluation, StudyPlan
from smr_server._kinds.describe.result import Described
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.margins.result import Standardised
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._kinds.private_describe.result import PrivatelyDescribed
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._results.model_fit import ModelFit
from smr_server._study.outcome import StudyRecord

Answer = Described | Evaluated | ModelFit | Standardised | SurvivalCurves
Noisy = NoisyFit | PrivatelyDescribed


@dataclass(frozen=True)
class Flow:
    """A count is None if it is not known."""

    analysis: str
    state: str
    filter: str
    site: str | None  # A site or a pool, or None for all of them.
    eligible: int | None = None
    dropped: int | None = None
    analysed: int | None = None
    has_noise: bool = False


def flows(record: StudyRecord) -> Iterator[Flow]:
    """Yield each analysis's flow over all sites, and then that of each party."""
    for name, outcome in record.outcomes.items():
        result, head = outcome.result, (name, outcome.state, _filter(record.study.plan, name))
        if not isinstance(result, Answer):
            yield Flow(*head, None)
            continue
        parties = [(party.name, party.rows_dropped, party.rows) for party in result.sites]
        for site, dropped, rows in [(None, sum(party[1] for party in parties), result.rows), *parties]:
            if isinstance(result, Noisy):  # There 0 stands for any count that the noise hides.
                is_told = dropped and (site or all(party[1] for party in parties))
                yield Flow(*head, site, None, dropped if is_told else None, rows, has_noise=True)
            else:
                yield Flow(*head, site, rows + dropped, dropped, rows)


def _filter(plan: StudyPlan, analysis: str) -> str:
    """A fit counts the rows that fail only `complete` as dropped. To its evaluation they are outside the filter."""
    task = plan.analyses[analysis].task
    where = task.own_filter if isinstance(task, Fit) else None
    if isinstance(task, Evaluation):
        where = task.where or fit_of(plan, task.fit).where
    elif isinstance(task, PrivateDescribe):
        where = task.table.where
    elif isinstance(task, Survival | DescribeColumns):
        where = task.where
    return spell(where) if where else ""


def fit_of(plan: StudyPlan, analysis: str) -> Fit:
    task = plan.analyses[analysis].task
    assert isinstance(task, Fit)
    return task
