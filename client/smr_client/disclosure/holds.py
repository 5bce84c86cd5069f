"""Jobs that wait for the operator, and the operator's decisions."""

import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from smr_client.disclosure import audit
from smr_common.errors import SmrError
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database


class Held(Exception):
    """A reason for a job to wait. `subject` is what an approval is good for: this key, or these rows.

    The rest is for `pending` to show: the id of an `earlier` job that this one would be combined with, the `columns`
    at stake, and how many of this site's `own_people` are affected, which is None if that is not known.
    """

    def __init__(
        self,
        reason: Hold,
        subject: str,
        detail: str,
        *,
        earlier: str = "",
        columns: Iterable[str] = (),
        own_people: int | None = None,
    ) -> None:
        self.reason, self.subject, self.detail = reason, subject, detail
        self.earlier, self.columns, self.own_people = earlier, tuple(columns), own_people
        self.others: list[Held] = []  # Further reasons for the same job to wait.


@dataclass(frozen=True)
class Pending:
    job: str
    reason: str
    since: float
    analyst: str
    model: str
    detail: str


def _state(state: Database, job: str, hold: Held) -> str | None:
    row = state.one(
        "SELECT state FROM holds WHERE job = ? AND reason = ? AND subject = ?", job, hold.reason, hold.subject
    )
    return str(row[0]) if row else None


def require_approval(state: Database, job: str, hold: Held) -> None:
    decision = _state(state, job, hold)
    if decision == "denied":
        raise Refusal(Code.OPERATOR_DENIED)
    if decision != "approved":
        raise hold


def is_decided(state: Database, job: str, hold: Held) -> bool:
    return _state(state, job, hold) in ("approved", "denied")


def put_on_hold(state: Database, signed: SignedJob, first: Held) -> None:
    job = signed.job
    with state.transaction():
        for hold in (first, *first.others):
            if not is_decided(state, signed.id, hold):
                row = (signed.id, hold.reason, hold.subject, time.time(), job.analyst, job.task.describe(), hold.detail)
                state.query("INSERT OR REPLACE INTO holds VALUES (?, ?, ?, 'pending', ?, ?, ?, ?)", *row)
                audit.record(state, "decision", signed.id, f"held ({hold.reason}): {hold.detail}")


def pending(state: Database) -> list[Pending]:
    """Return one entry for each job, with its first reason and the details of all."""
    sql = "SELECT job, reason, since, analyst, model, detail FROM holds WHERE state = 'pending' ORDER BY since"
    jobs: dict[str, Pending] = {}
    for hold in (Pending(*row) for row in state.query(sql)):
        first = jobs.get(hold.job)
        jobs[hold.job] = replace(first, detail=f"{first.detail}. Also, {hold.detail}") if first else hold
    return list(jobs.values())


def withdraw_all_but(state: Database, open_jobs: Collection[str]) -> None:
    for job in {hold.job for hold in pending(state)} - set(open_jobs):
        with state.transaction():
            state.query("DELETE FROM holds WHERE job = ? AND state = 'pending'", job)
            audit.record(state, "decision", job, "no longer pending: the job has ended")


def decide(state: Database, prefix: str, approve: bool) -> str:
    """Approve or deny what one job waits for, and return its id. An approved analyst's key stays trusted."""
    with state.transaction():
        jobs = {hold.job for hold in pending(state) if prefix and hold.job.startswith(prefix)}
        if len(jobs) != 1:
            raise SmrError("job", f"{len(jobs)} waiting jobs match {prefix!r}. `smr-client pending` lists them.")
        job, decision = jobs.pop(), "approved" if approve else "denied"
        waiting = "FROM holds WHERE job = ? AND state = 'pending'"
        if approve:
            state.query(
                f"INSERT OR IGNORE INTO analysts SELECT analyst, subject {waiting} AND reason = ?",
                job,
                Hold.NEW_ANALYST,
            )
        reasons = ", ".join(reason for (reason,) in state.query(f"SELECT reason {waiting}", job))
        state.query("UPDATE holds SET state = ? WHERE job = ? AND state = 'pending'", decision, job)
        audit.record(state, "decision", job, f"{decision} by the operator ({reasons})")
    return job


def require_approvals(state: Database, job: str, holds: Iterable[Held]) -> None:
    """Raise the first that is still open with all the others, so that the operator decides once."""
    waiting = []
    for hold in holds:
        try:
            require_approval(state, job, hold)
        except Held:
            waiting.append(hold)
    if waiting:
        waiting[0].others = waiting[1:]
        raise waiting[0]
