"""Each kind of job's work at a site. A site imports only the kinds that it is asked for."""

from typing import TYPE_CHECKING

from smr_client.kinds.glm.extended import ExtendedGlmWork
from smr_client.kinds.glm.pool_site import PooledGlmWork
from smr_client.kinds.glm.site import GlmWork
from smr_client.party import Party
from smr_client.work.base import bad_request
from smr_client.work.tables import Table
from smr_common.choices import JobKind
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.margins.task import Margins
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task

if TYPE_CHECKING:
    from smr_client.work.base import Work


def work_for(task: Task, party: Party, table: Table, memory: str | None) -> "Work[Task]":
    at = party.site, table, memory
    match task:
        case Fit():
            return _model(task, party)(task, *at)
        case ShowBudget():
            from smr_client.kinds.budget.site import BudgetWork

            return BudgetWork(task, *at)
        case ListColumns():
            from smr_client.kinds.columns.site import ColumnsWork

            return ColumnsWork(task, *at)
        case DescribeColumns():
            from smr_client.kinds.describe.site import DescribeWork

            return DescribeWork(task, *at)
        case EvaluateModel(is_survival=True):
            from smr_client.kinds.evaluate.concordance import ConcordanceWork

            return ConcordanceWork(task, *at)
        case EvaluateModel():
            from smr_client.kinds.evaluate.site import EvaluateWork

            return EvaluateWork(task, *at)
        case Margins():
            from smr_client.kinds.margins.site import MarginsWork

            return MarginsWork(task, *at)
        case Moments():
            from smr_client.kinds.moments.site import MomentsWork

            return MomentsWork(task, *at)
        case PrivateDescribe():
            from smr_client.kinds.private_describe.site import PrivateDescribeWork

            return PrivateDescribeWork(task, *at)
        case Survival():
            from smr_client.kinds.survival.site import SurvivalWork

            return SurvivalWork(task, *at)
    raise bad_request(f"No kind of job takes a {type(task).__name__}.")


def _model(fit: Fit, party: Party) -> "type[Work[Fit]]":
    match fit.kind:
        case JobKind.COX if fit.impute:
            from smr_client.kinds.cox.imputed import ImputedCoxWork

            return ImputedCoxWork
        case JobKind.COX:
            from smr_client.kinds.cox.site import CoxWork

            return CoxWork
        case JobKind.MIXED:
            from smr_client.kinds.mixed.site import MixedWork

            return MixedWork
        case JobKind.NEGATIVE_BINOMIAL:
            from smr_client.kinds.negative_binomial.site import NegativeBinomialWork

            return NegativeBinomialWork
        case JobKind.NOISY_GLM:
            from smr_client.kinds.noisy_glm.site import NoisyGlmWork

            return NoisyGlmWork
        case JobKind.ORDINAL:
            from smr_client.kinds.ordinal.site import OrdinalWork

            return OrdinalWork
        case JobKind.MULTINOMIAL:
            from smr_client.kinds.multinomial.site import MultinomialWork

            return MultinomialWork
        case JobKind.GLM if fit.impute:
            from smr_client.kinds.glm.imputed import ImputedGlmWork

            return ImputedGlmWork
        case JobKind.GLM if fit.cluster or (fit.penalty and fit.formula.offsets):
            return ExtendedGlmWork
        case JobKind.GLM:
            return PooledGlmWork if party.pooled else GlmWork
    raise bad_request(f"No model is of the kind {fit.kind}.")
