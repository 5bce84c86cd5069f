"""The flow of rows into each analysis, as far as its result tells it."""

from collections.abc import Iterator
from dataclasses import dataclass

from smr_common.formula.spelling import spell
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.protocol.figures import mean_model
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.study.plan import Evaluation, StudyPlan
from smr_server._kinds.describe.result import Described
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.margins.result import Standardised
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._kinds.private_describe.result import PrivatelyDescribed
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._results.flow import Flow, flow_of
from smr_server._results.model_fit import ModelFit
from smr_server._study.outcome import StudyRecord

Answer = Described | Evaluated | ModelFit | Standardised | SurvivalCurves
Noisy = NoisyFit | PrivatelyDescribed


@dataclass(frozen=True)
class AnalysisFlow:
    analysis: str
    state: str
    filter: str
    flow: Flow


def flows(record: StudyRecord) -> Iterator[AnalysisFlow]:
    """Yield each analysis's flow over all sites, and then that of each party."""
    for name, outcome in record.outcomes.items():
        task = _rows_of(record.study.plan, name)
        where = task.where if isinstance(task, PrivateDescribe) else task.own_filter
        for flow in flow_of(task, outcome.result) if outcome.result else [Flow(None)]:
            yield AnalysisFlow(name, outcome.state, spell(where) if where else "", flow)


def _rows_of(plan: StudyPlan, analysis: str) -> Task:
    """A fit counts the rows that fail only `complete` as dropped. To its evaluation they are outside the filter."""
    task = plan.analyses[analysis].task
    if isinstance(task, Evaluation):
        fit = fit_of(plan, task.fit)
        return mean_model(fit, fit.theta, task.where)
    return task


def fit_of(plan: StudyPlan, analysis: str) -> Fit:
    task = plan.analyses[analysis].task
    assert isinstance(task, Fit)
    return task
