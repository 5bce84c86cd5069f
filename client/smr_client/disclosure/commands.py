"""One approval for all the steps of one command of an analyst's.

Invariants:
- A job counts as a step only if `step_of` finds it among those that the signed draft needs. Any other job is decided
  on by itself, whatever it claims.
- A command is its analyst's key, its sites, its nonce and its draft. Each of its steps belongs to the first job that
  claims it.
- An approval reaches only steps that begin within a day of it, and no step once another has been denied.
- It lifts only a hold that the operator saw and that no row has a part in. What the rows show at a later step waits.
"""

import hashlib
import time
from collections.abc import Iterator, Sequence

from smr_client.disclosure.holds import Held
from smr_common.choices import JobKind
from smr_common.protocol.commands import step_of, steps_of
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.runtime.database import Database

_LASTS_SECONDS = 86_400


def claim_step(state: Database, signed: SignedJob) -> None:
    job = signed.job
    if job.command and (step := step_of(job)) is not None and not is_step(state, signed.id):
        identity = repr((signed.envelope.signer, job.command.sites or job.sites, job.command.nonce, job.command.draft))
        row = signed.id, hashlib.sha256(identity.encode()).hexdigest(), step, time.time()
        state.query("INSERT OR IGNORE INTO command_steps VALUES (?, ?, ?, ?)", *row)


def kinds_of(signed: SignedJob) -> Iterator[JobKind]:
    """Yield those that the job's command is sure to need, so that nothing leaves for one that cannot be finished."""
    if signed.job.command and step_of(signed.job) is not None:
        yield from (step.kind for step in steps_of(signed.job.command) if step.reads_rows)


def is_step(state: Database, job: str) -> bool:
    return state.one("SELECT 1 FROM command_steps WHERE job = ?", job) is not None


def approved_with(state: Database, signed: SignedJob) -> set[tuple[str, str]]:
    """Return the reason and subject of each approval, of another step of its command, that reaches this job."""
    sql = """SELECT reason, subject, state, own.began - decided FROM command_steps AS own
        JOIN command_steps AS other ON other.command = own.command AND other.job != own.job
        JOIN holds ON holds.job = other.job WHERE own.job = ? AND state IN ('approved', 'denied')"""
    decisions = state.query(sql, signed.id) if signed.job.command else []
    if any(decision == "denied" for _, _, decision, _ in decisions):
        return set()
    return {(reason, subject) for reason, subject, _, delay in decisions if delay <= _LASTS_SECONDS}


def not_yet_approved(state: Database, signed: SignedJob, standing: Sequence[Held]) -> list[Held]:
    """Return those of the holds on every job that the operator has not lifted for this job's command."""
    approved = approved_with(state, signed) if standing else set()
    return [hold for hold in standing if (hold.reason, hold.subject) not in approved]
