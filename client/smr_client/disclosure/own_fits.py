"""Margins are exact sums at a fit's coefficients. Steep ones of an analyst's choosing could aim them at a few people.

So a site gives them only for a model that it helped to fit, at the coefficients that the aggregator signed for that
job. In a study, `place_of` has checked the same.
"""

from contextlib import suppress

from smr_client.disclosure.asked_jobs import asked_job
from smr_common.errors import SmrError
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call
from smr_common.kinds.margins.task import Margins
from smr_common.protocol.figures import FittedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job
from smr_common.protocol.wire.jobs import task_digest
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database
from smr_common.study.steps import open_figures


def require_own_fit(state: Database, job: Job, aggregator_key: str) -> None:
    if not isinstance(task := job.task, Margins) or job.study:
        return
    with suppress(SmrError):
        figures = open_figures(task.figures, bytes.fromhex(aggregator_key))
        fitted = asked_job(state, figures.job)
        was_answered = state.one("SELECT 1 FROM jobs WHERE id = ? AND described", figures.job)
        if fitted and was_answered and isinstance(fitted.task, Fit):
            model = FittedModel(fitted.task, figures)
            chosen = (None, where := task.fit.where, *(where.arguments[-1:] if isinstance(where, Call) else ()))
            allowed = (model.margins(task.fit_sites, each, spell(task.factor)) for each in chosen)
            if task_digest(task.as_planned()) in map(task_digest, allowed):
                return
    raise Refusal(Code.UNKNOWN_FIT, detail=f"The model is not the signed result of job {task.fit_job} at this site.")
