"""Which jobs an approved study admits. `holds.py` lifts for them what the operator was shown, and no more.

Invariants:
- A job is a study's only if `place_of` finds it in the plan that the operator approved, with the constants of jobs that
  this site answered under the same approval. Any other job that names the study is refused.
- The approval must stand at every release of the job, and the job's files must be those that were reviewed.
- An approval lifts no refusal, and the guard reviews each job afresh.
"""

import json
import time
from functools import partial

from smr_client.cache.contents import Contents
from smr_client.disclosure import audit
from smr_client.disclosure.asked_jobs import asked_job
from smr_client.disclosure.policy import Policy
from smr_common.errors import SmrError
from smr_common.identity.membership import Identity
from smr_common.identity.pools import Pool
from smr_common.protocol.job import Task
from smr_common.protocol.wire.jobs import SignedJob, task_digest
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database
from smr_common.study.proposal import Study, open_study
from smr_common.study.steps import Place, place_of


def approved_study(state: Database, policy: Policy, signed: SignedJob, site: Identity) -> Study | None:
    """Return the job's study, or None if it names none and needs none. Otherwise raise `Refusal`."""
    job = signed.job
    if job.study is None:
        if policy.jobs == "studies" and job.task.reads_rows:
            raise Refusal(Code.NOT_IN_STUDY, detail="`jobs` is `studies`.")
        return None
    sql = "SELECT signed, edition, decided FROM studies WHERE id = ? AND state = 'approved' AND ends > ?"
    if not (approval := state.one(sql, job.study.study, time.time())):
        raise Refusal(Code.STUDY_NOT_APPROVED, detail="`smr-client study list` shows where each study stands.")
    study, (edition, decided) = open_study(approval[0]), approval[1:]
    if not study.admits(job.analyst, signed.envelope.signer):
        raise Refusal(Code.STUDY_NOT_APPROVED, detail=f"The plan is not for this key of {job.analyst}'s.")
    if dict(zip(study.sites, job.study.editions, strict=False)).get(site.name) != edition:
        raise Refusal(Code.STUDY_NOT_APPROVED, detail="The run began under an approval of other files or rules.")
    if not state.one("SELECT 1 FROM study_jobs WHERE job = ?", signed.id):
        _claim_place(state, signed, study, edition, bytes.fromhex(site.aggregator_key))
    denial = """SELECT why FROM holds JOIN study_jobs USING (job) WHERE study = ? AND analysis = ?
        AND state = 'denied' AND decided > ?"""  # So that running the study again does not ask the operator again.
    if denied := state.one(denial, study.id, job.study.analysis, decided):
        raise Refusal(Code.OPERATOR_DENIED, why=denied[0])
    return study


def _claim_place(state: Database, signed: SignedJob, study: Study, edition: bytes, aggregator_key: bytes) -> None:
    try:
        place = place_of(signed.job, study, aggregator_key, partial(_answered, state, study.id, edition))
    except SmrError as error:
        raise Refusal(Code.NOT_IN_STUDY, detail=f"It names the study {study.plan.name}, but {error}.") from None
    step, task = (study.id, edition, place.analysis, place.step), task_digest(place.task)
    same_step = "FROM study_jobs WHERE study = ? AND edition = ? AND analysis = ? AND step = ?"
    with state.transaction():
        first = state.one(f"SELECT task {same_step} ORDER BY rowid", *step)
        row = signed.id, *step, place.is_last, task, first is None, first in (None, (task,))
        state.query("INSERT OR IGNORE INTO study_jobs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)", *row)
        text = f"is for the analysis {place.analysis} of the study {study.plan.name}, code {study.code}"
        audit.record(state, "decision", signed.id, text)


def _answered(state: Database, study: str, edition: bytes, job: str) -> Place | None:
    sql = """SELECT analysis, step, is_last FROM study_jobs JOIN jobs ON id = job
        WHERE job = ? AND study = ? AND edition = ? AND described"""
    row, asked = state.one(sql, job, study, edition), asked_job(state, job)
    return Place(row[0], row[1], bool(row[2]), asked.task) if row and asked else None


def pool_for(study: Study | None, pinned: Pool | None) -> Pool | None:
    """Return the pool through which the site answers. One that the operator has pinned stands."""
    if study and pinned and not pinned.keys.items() <= study.keys.items():
        raise Refusal(Code.POOL_ONLY, detail=f"The study leaves out a member of the pinned pool {pinned.name}.")
    if study and pinned and study.pool and pinned.id != study.pool.id:
        raise Refusal(Code.POOL_ONLY, detail=f"The study's pool has further members than the pinned {pinned.name}.")
    return study.pool if study and study.pool else pinned


def require_reviewed_files(state: Database, study: Study, contents: Contents) -> None:
    (approval,) = state.one("SELECT approval FROM studies WHERE id = ?", study.id)
    if json.loads(approval)["files"] != contents:
        raise Refusal(Code.STUDY_NOT_APPROVED, detail="The files have changed since the review. Review it again.")


def check_unit(study: Study, own_unit: str | None, policy: Policy, task: Task) -> None:
    """A plan's unit is a column that the job reads. And noise is sized for the site's own unit, or for a row."""
    if (unit := study.plan.unit) and not own_unit and (task.privacy or not policy.permits(unit)):
        raise Refusal(Code.STUDY_UNIT, detail=f"To allow it, put `unit: {unit}` in dataset.yaml.")


def is_as_planned(state: Database, job: str) -> bool:
    """Whether it has the constants with which its step first came. With others, a series of them could be a search."""
    return state.one("SELECT 1 FROM study_jobs WHERE job = ? AND is_as_first", job) is not None
