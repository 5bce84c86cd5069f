"""Jobs that wait for the operator, and the operator's decisions."""

import json
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from smr_client.disclosure import audit
from smr_common.errors import SmrError
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database

# The holds that are decided before any row is read. Any other comes from the rows.
AT_ADMISSION = (Hold.MANUAL, Hold.NEW_ANALYST, Hold.UNUSUAL_EXPRESSION, Hold.MANY_REFUSALS, Hold.WEAK_NOISE)


class Held(Exception):
    """A reason for a job to wait. `subject` is what an approval is good for: this key, or these rows.

    The rest is for `pending` to show: the id of an `earlier` job that this one would be combined with, and of
    `further` ones, the `columns` at stake, and how many of this site's `own_people` are affected, or None if unknown.

    `grounds` are what it gives away, such as each person. A study's approval lifts a hold if its review showed all of
    them, for whichever analysis. A hold without any is lifted only for the same analysis and subject.
    """

    def __init__(
        self,
        reason: Hold,
        subject: str,
        detail: str,
        *,
        earlier: str = "",
        further: Iterable[str] = (),
        columns: Iterable[str] = (),
        own_people: int | None = None,
        grounds: Iterable[str] = (),
    ) -> None:
        self.grounds, self.further = tuple(grounds), tuple(further)
        self.reason, self.subject, self.detail = reason, subject, detail
        self.earlier, self.columns, self.own_people = earlier, tuple(columns), own_people
        self.others: list[Held] = []  # Further reasons for the same job to wait.

    def grounds_in(self, analysis: str) -> list[str]:
        return [f"{self.reason} {ground}" for ground in self.grounds or [f"in {analysis} {self.subject}"]]


@dataclass(frozen=True)
class Pending:
    """All that one job waits for. `reason` is the first of `reasons`, and `detail` has the words of them all."""

    job: str
    reason: str
    since: float
    analyst: str
    model: str
    detail: str
    abandoned: bool  # The job has ended, so that no decision lets it go on.
    reasons: tuple[str, ...]
    earlier: tuple[str, ...]
    columns: tuple[str, ...]
    own_people: int | None  # The most that any of the reasons affects.


def _state(state: Database, job: str, hold: Held) -> str | None:
    row = state.one(
        "SELECT state FROM holds WHERE job = ? AND reason = ? AND subject = ?", job, hold.reason, hold.subject
    )
    return str(row[0]) if row else None


def require_undenied(state: Database, job: str) -> None:
    if denial := state.one("SELECT why FROM holds WHERE job = ? AND state = 'denied'", job):
        raise Refusal(Code.OPERATOR_DENIED, why=denial[0])


def require_approval(state: Database, job: str, hold: Held) -> None:
    require_undenied(state, job)
    if _state(state, job, hold) != "approved" and not _is_shown_in_study(state, job, hold):
        raise hold


def _is_shown_in_study(state: Database, job: str, hold: Held) -> bool:
    """A step that comes again could average noise away, or try other constants in an unusual expression."""
    row = state.one("SELECT study, analysis, is_first, is_as_first FROM study_jobs WHERE job = ?", job)
    if row is None or not {Hold.WEAK_NOISE: row[2], Hold.UNUSUAL_EXPRESSION: row[3]}.get(hold.reason, True):
        return False
    sql = "SELECT 1 FROM study_grounds WHERE study = ? AND ground = ?"
    return all(state.one(sql, row[0], ground) for ground in hold.grounds_in(row[1]))


def is_decided(state: Database, job: str, hold: Held) -> bool:
    """Clearing a job that had ended is no decision on it. If the aggregator brings it back, it is held anew."""
    return _state(state, job, hold) in ("approved", "denied")


def put_on_hold(state: Database, signed: SignedJob, first: Held) -> bool:
    """Return whether any of the reasons is news to the operator."""
    job, is_news = signed.job, False
    with state.transaction():
        state.query("UPDATE holds SET abandoned = NULL WHERE job = ? AND state = 'pending'", signed.id)
        for hold in (first, *first.others):
            if _state(state, signed.id, hold) in (None, "cleared"):
                state.query(
                    """INSERT OR REPLACE INTO holds (job, reason, subject, state, since, analyst, analyst_key, model,
                    detail, earlier, at_stake, own_people, grounds, further)
                    VALUES (?, ?, ?, 'pending', ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)""",
                    *(signed.id, hold.reason, hold.subject, time.time(), job.analyst, signed.envelope.signer.hex()),
                    *(job.task.describe(), hold.detail, hold.earlier, json.dumps(hold.columns), hold.own_people),
                    json.dumps(hold.grounds if job.study else ()),
                    json.dumps(hold.further),
                )
                audit.record(state, "decision", signed.id, f"held ({hold.reason}): {hold.detail}")
                is_news = True
    return is_news


def pending(state: Database) -> list[Pending]:
    """Return one entry for each job: first those that still wait, and then the abandoned ones."""
    sql = """SELECT job, reason, since, analyst, model, detail, abandoned, earlier, at_stake, own_people FROM holds
        WHERE state = 'pending' ORDER BY abandoned IS NOT NULL, since"""
    jobs: dict[str, Pending] = {}
    for job, reason, since, analyst, model, detail, abandoned, earlier, columns, people in state.query(sql):
        seen = jobs.get(job) or Pending(job, reason, since, analyst, model, "", bool(abandoned), (), (), (), None)
        # The ledger of rows knows the very column. The guard names all that the job cuts.
        columns = "[]" if reason == Hold.SINGLES_OUT and seen.columns else columns
        jobs[job] = replace(
            seen,
            detail=f"{seen.detail}. Also, {detail}" if seen.reasons else detail,
            reasons=tuple(dict.fromkeys([*seen.reasons, reason])),
            earlier=tuple(dict.fromkeys(filter(None, [*seen.earlier, earlier]))),
            columns=tuple(dict.fromkeys([*seen.columns, *json.loads(columns)])),
            own_people=max((count for count in (seen.own_people, people) if count is not None), default=None),
        )
    return list(jobs.values())


def abandon_all_but(state: Database, open_jobs: Collection[str]) -> None:
    """The holds of a job that has ended stay pending, so that an attempt cannot be hidden by giving it up."""
    waiting = state.query("SELECT job FROM holds WHERE state = 'pending' AND abandoned IS NULL")
    for job in {job for (job,) in waiting} - set(open_jobs):
        with state.transaction():
            state.query("UPDATE holds SET abandoned = ? WHERE job = ? AND state = 'pending'", time.time(), job)
            audit.record(state, "decision", job, "abandoned: the job ended while it waited")


def drop_needless(state: Database, job: str) -> None:
    """An admitted job no longer waits to be admitted, as it may seem to after a restart under a changed policy."""
    for (reason,) in state.query("SELECT DISTINCT reason FROM holds WHERE job = ? AND state = 'pending'", job):
        if reason in AT_ADMISSION:
            with state.transaction():
                state.query("DELETE FROM holds WHERE job = ? AND state = 'pending' AND reason = ?", job, reason)
                audit.record(state, "decision", job, f"no longer pending ({reason}): the job was admitted")


def decide(state: Database, prefix: str, approve: bool, why: str = "") -> str:
    """Approve or deny what one job waits for, and return its id. `why` goes to the analyst with a denial.

    Approving an abandoned job only clears it, and has what outlasts any job: see `_approve_for_good`.
    """
    with state.transaction():
        jobs = [hold for hold in pending(state) if prefix and hold.job.startswith(prefix)]
        if len(jobs) != 1:
            raise SmrError("job", f"{len(jobs)} waiting jobs match {prefix!r}. `smr-client pending` lists them.")
        (hold,) = jobs
        if approve:
            _approve_for_good(state, hold.job)
        decision = "denied" if not approve else "cleared" if hold.abandoned else "approved"
        update = "UPDATE holds SET state = ?, decided = ?, why = ? WHERE job = ? AND state = 'pending'"
        state.query(update, decision, time.time(), why, hold.job)
        text = f"{decision} by the operator ({', '.join(hold.reasons)})"
        audit.record(state, "decision", hold.job, f"{text}: {why}" if why else text)
    return hold.job


def _approve_for_good(state: Database, job: str) -> None:
    """Trust a new key, leave an expression to its analyst, and take what was approved off the count of refusals."""
    state.query("DELETE FROM row_refusals WHERE job = ?", job)
    sql = "SELECT reason, subject, analyst, analyst_key, since FROM holds WHERE job = ? AND state = 'pending'"
    for reason, subject, analyst, key, since in state.query(sql, job):
        if reason == Hold.NEW_ANALYST:
            state.query("INSERT OR IGNORE INTO analysts VALUES (?, ?)", analyst, subject)
        elif reason == Hold.UNUSUAL_EXPRESSION and not state.one("SELECT 1 FROM study_jobs WHERE job = ?", job):
            for digest in subject.split():
                state.query("INSERT OR IGNORE INTO approved_expressions VALUES (?, ?)", key, digest)
        elif reason == Hold.MANY_REFUSALS:  # Only those that the operator was shown.
            state.query("DELETE FROM row_refusals WHERE analyst_key = ? AND time <= ?", key, since)


def waiting_in_study(state: Database, study: str) -> list[tuple[str, str, Held]]:
    """Return each undecided hold of the study's jobs, with its job and analysis."""
    sql = """SELECT job, analysis, reason, subject, detail, earlier, at_stake, own_people, grounds, further
        FROM holds JOIN study_jobs USING (job) WHERE study = ? AND state = 'pending' ORDER BY since"""
    found = []
    for job, analysis, reason, subject, detail, earlier, columns, people, grounds, further in state.query(sql, study):
        hold = Held(Hold(reason), subject, detail, earlier=earlier, own_people=people, grounds=json.loads(grounds))
        hold.columns, hold.further = tuple(json.loads(columns)), tuple(json.loads(further))
        found.append((job, analysis, hold))
    return found


def approve_in_study(state: Database, study: str, grounds: Iterable[str], shown: Iterable[Sequence[str]]) -> None:
    """`shown` has the job, reason and subject of holds. Unlike with `decide`, nothing outlasts the study."""
    for ground in grounds:
        state.query("INSERT OR IGNORE INTO study_grounds VALUES (?, ?)", study, ground)
    update = """UPDATE holds SET state = iif(abandoned IS NULL, 'approved', 'cleared'), decided = ?
        WHERE job = ? AND reason = ? AND subject = ? AND state = 'pending'"""
    for job, reason, subject in shown:
        state.query(update, time.time(), job, reason, subject)
        audit.record(state, "decision", job, f"approved by the operator with its study ({reason})")


def deny_in_study(state: Database, study: str, why: str) -> bool:
    """Return whether any of the study's jobs was waiting."""
    jobs = dict.fromkeys(job for job, _, _ in waiting_in_study(state, study))
    for job in jobs:
        decide(state, job, False, why)
    return bool(jobs)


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
