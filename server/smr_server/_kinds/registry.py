"""Each kind of job's rounds, result and report. They are imported when first used, so that commands start quickly."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING

from smr_common.choices import JobKind
from smr_common.errors import SmrError
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.runtime.documents import from_json
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result

if TYPE_CHECKING:
    from smr_server._rounds.dialogue import Dialogue, Parties
    from smr_server._rounds.transcript import Transcript


def start_rounds(task: Task, parties: "Parties") -> "Dialogue[Result]":
    from smr_server._rounds.condition_warnings import condition_warnings

    result = yield from _rounds(task, parties)
    return result.with_warnings(*condition_warnings(task, parties.descriptions))


def _rounds(task: Task, parties: "Parties") -> "Dialogue[Result]":
    match task:
        case Fit():
            from smr_server._inference.advice import with_group_advice

            return with_group_advice(task, _model_rounds(task.kind)(task, parties))
        case ShowBudget():
            from smr_server._kinds.budget.rounds import run as budget

            return budget(task, parties)
        case ListColumns():
            from smr_server._kinds.columns.rounds import run as columns

            return columns(task, parties)
        case DescribeColumns():
            from smr_server._kinds.describe.rounds import run as describe

            return describe(task, parties)
        case EvaluateModel():
            from smr_server._kinds.evaluate.rounds import run as evaluate

            return evaluate(task, parties)
        case Moments():
            from smr_server._kinds.moments.rounds import run as moments

            return moments(task, parties)
        case PrivateDescribe():
            from smr_server._kinds.private_describe.rounds import run as private_describe

            return private_describe(task, parties)
        case Survival():
            from smr_server._kinds.survival.rounds import run as survival

            return survival(task, parties)
    raise SmrError("job", f"No kind of job takes a {type(task).__name__}.")


def _model_rounds(kind: JobKind) -> "Callable[[Fit, Parties], Dialogue[ModelFit]]":
    match kind:
        case JobKind.COX:
            from smr_server._kinds.cox.rounds import run as cox

            return cox
        case JobKind.MIXED:
            from smr_server._kinds.mixed.rounds import run as mixed

            return mixed
        case JobKind.NEGATIVE_BINOMIAL:
            from smr_server._kinds.negative_binomial.rounds import run as negative_binomial

            return negative_binomial
        case JobKind.NOISY_GLM:
            from smr_server._kinds.noisy_glm.rounds import run as noisy_glm

            return noisy_glm
        case JobKind.ORDINAL:
            from smr_server._kinds.ordinal.rounds import run as ordinal

            return ordinal
        case JobKind.MULTINOMIAL:
            from smr_server._kinds.multinomial.rounds import run as multinomial

            return multinomial
    from smr_server._kinds.glm.rounds import run as glm

    return glm


def read_result(task: Task, text: str) -> Result:
    return from_json(_result_type(task.kind), json.loads(text)).with_remarks(task)


def _result_type(kind: JobKind) -> type[Result]:
    match kind:
        case JobKind.GLM:
            return ModelFit
        case JobKind.BUDGET:
            from smr_server._kinds.budget.result import Budgets

            return Budgets
        case JobKind.COLUMNS:
            from smr_server._kinds.columns.result import SiteColumns

            return SiteColumns
        case JobKind.COX:
            from smr_server._kinds.cox.result import CoxFit

            return CoxFit
        case JobKind.DESCRIBE:
            from smr_server._kinds.describe.result import Described

            return Described
        case JobKind.EVALUATE:
            from smr_server._kinds.evaluate.result import Evaluated

            return Evaluated
        case JobKind.MIXED:
            from smr_server._kinds.mixed.result import MixedFit

            return MixedFit
        case JobKind.MOMENTS:
            from smr_server._kinds.moments.result import PooledMoments

            return PooledMoments
        case JobKind.NEGATIVE_BINOMIAL:
            from smr_server._kinds.negative_binomial.result import NegativeBinomialFit

            return NegativeBinomialFit
        case JobKind.NOISY_GLM:
            from smr_server._kinds.noisy_glm.result import NoisyFit

            return NoisyFit
        case JobKind.ORDINAL:
            from smr_server._kinds.ordinal.result import OrdinalFit

            return OrdinalFit
        case JobKind.MULTINOMIAL:
            from smr_server._kinds.multinomial.result import MultinomialFit

            return MultinomialFit
        case JobKind.PRIVATE_DESCRIBE:
            from smr_server._kinds.private_describe.result import PrivatelyDescribed

            return PrivatelyDescribed
        case JobKind.SURVIVAL:
            from smr_server._kinds.survival.result import SurvivalCurves

            return SurvivalCurves


def report_of(result: Result, transcript: "Transcript") -> str:
    from smr_server._kinds.describe import report as describe
    from smr_server._kinds.describe.result import Described
    from smr_server._kinds.evaluate import report as evaluate
    from smr_server._kinds.evaluate.result import Evaluated
    from smr_server._kinds.glm import report as glm
    from smr_server._kinds.noisy_glm import report as noisy_glm
    from smr_server._kinds.noisy_glm.result import NoisyFit
    from smr_server._kinds.survival import report as survival
    from smr_server._kinds.survival.result import SurvivalCurves
    from smr_server._pages.report import model_report

    match transcript.signed.job.task, result:
        case Fit() as fit, NoisyFit() as noisy:
            return noisy_glm.report_html(fit, noisy, transcript)
        case Fit(kind=JobKind.GLM | JobKind.NEGATIVE_BINOMIAL) as fit, ModelFit() as model:
            return glm.report_html(fit, model, transcript)
        case _, ModelFit() as model:
            return model_report(model, transcript)
        case task, Described() as table:
            return describe.report_html(task, table, transcript)
        case task, Evaluated() as evaluated:
            return evaluate.report_html(task, evaluated, transcript)
        case Survival() as task, SurvivalCurves() as curves:
            return survival.report_html(task, curves, transcript)
    raise SmrError("job", f"Job {result.job} has no report. Name a fit; `smr-server jobs` lists them.")
