"""What a study's job would give to later ones, taken for a review from this site's rows alone."""

import numpy as np

from smr_client.disclosure.policy import Policy
from smr_client.kinds.cox.site import CoxWork
from smr_client.operator_tools.local_sources import LocalSources
from smr_client.operator_tools.pool_preview import NO_RULES
from smr_client.party import Party
from smr_client.representatives.rough_fit import rough_fits
from smr_client.work.model_work import ModelWork
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Floats
from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.layout import lay_out
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.figures import Figures, mean_model
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Plan
from smr_common.protocol.resolution import FitRows
from smr_common.statistics.scoring import inverse_root

_JOB, STAND_IN = "review", "stand-in"  # In place of a job's id.
_GRID = range(-100, 101)


def own_figures(task: Task, table: Table, site: str) -> Figures:
    """Raise `SmrError` if the rows do not give them. They stay at the site, so no rule applies."""
    sources = LocalSources(site, table, Policy().model_copy(update=NO_RULES), tell=lambda text: None)
    match task:
        case Moments(variables, degrees, where, required, weights):
            found = sources.moments(dict(zip(variables, degrees, strict=True)), FitRows(where, required, weights))
            return Figures(_JOB, tuple((each.centre, *each.sums) for each in found))
        case DescribeColumns():
            quantiles = sources.quantiles(task.variables, task.where, task.quantiles)
            return Figures(_JOB, tuple(tuple(each.values()) for each in quantiles))
    assert isinstance(task, Fit)
    work = (CoxWork if task.formula.is_survival else ModelWork)(mean_model(task, _theta(task), None), site, table, None)
    step = Step(0, sources.policy.rules, Party(site))
    work.describe(step)
    beta = _rough_fit(work, step, plan := work.own_plan(step, 0))
    if not all(abs(value) < 1e300 for value in beta):
        raise SmrError("not-finite", "The site's own rows give no coefficients.")
    return Figures(_JOB, (tuple(beta.tolist()),), plan.variables, plan.response, _theta(task))


def _rough_fit(work: ModelWork, step: Step, plan: Plan) -> Floats:
    if isinstance(work, CoxWork):
        sums = work.at_zero(step, plan)[1].own.sums
        root = inverse_root(sums["information"])
        return np.asarray(root @ (sums["score"] @ root))
    (rows := work.rows(step, plan)).means(step)
    return rough_fits(rows.design, max((shard.stored for shard in rows.shards), key=lambda s: len(s.columns().rest)))[0]


def stand_in_figures(task: Task) -> Figures:
    """Return any of the right form. They show what later jobs say, but not what the rows give."""
    match task:
        case Moments():
            powers = (range(2 * degree + 1) for degree in task.degrees)
            return Figures(STAND_IN, tuple((0.0, *(sum((x / 100) ** k for x in _GRID) for k in own)) for own in powers))
        case DescribeColumns():
            return Figures(STAND_IN, (task.quantiles,) * len(task.variables))
    assert isinstance(task, Fit)
    levels = ((),) * len(task.formula.variables)
    return Figures(STAND_IN, ((0.0,) * len(lay_out(task.formula, levels).names),), levels, (), _theta(task))


def _theta(fit: Fit) -> float:
    return fit.theta or float(fit.family is FamilyName.NEGATIVE_BINOMIAL)
