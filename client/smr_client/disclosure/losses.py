"""Losses of the ledger that the operator has acknowledged. What the site released before one is not known.

Invariants:
- A job that may have been answered before a loss is closed: its stored answers stand, and it gets no new one.
- Any other job may be an old one sent again, or differ by a row from a forgotten one. So each waits for the
  operator, until the operator ends that review.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from smr_client.disclosure import audit
from smr_client.disclosure.holds import Held
from smr_common.errors import SmrError
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database
from smr_common.runtime.display import when


@dataclass(frozen=True)
class Loss:
    number: int
    time: float  # Of the acknowledgement.
    finding: str  # How it showed.
    explanation: str  # The operator's.
    review_ended: float | None


def losses(state: Database) -> list[Loss]:
    """Return them all, the oldest first. Whatever counts releases must take the count before the last as unknown."""
    sql = "SELECT number, time, finding, explanation, review_ended FROM losses ORDER BY number"
    return [Loss(*row) for row in state.query(sql)]


def under_review(state: Database) -> Loss | None:
    return next((loss for loss in reversed(losses(state)) if loss.review_ended is None), None)


def record_loss(state: Database, finding: str, explanation: str, forgotten_jobs: Iterable[str]) -> Loss:
    finding = finding.encode(errors="replace").decode()  # It may name a path that is not UTF-8.
    with state.transaction():
        state.query(
            "INSERT INTO losses (time, finding, explanation) VALUES (?, ?, ?)", time.time(), finding, explanation
        )
        state.query("INSERT OR IGNORE INTO closed_jobs SELECT id FROM jobs UNION SELECT job FROM replies")
        for job in forgotten_jobs:
            state.query("INSERT OR IGNORE INTO closed_jobs VALUES (?)", job)
        audit.record(state, "decision", "", f"loss of the ledger ({finding}) acknowledged: {explanation}")
        return losses(state)[-1]


def end_review(state: Database, explanation: str) -> None:
    with state.transaction():
        if not under_review(state):
            raise SmrError("options", "No loss is under review, so there is nothing to end. Nothing was changed.")
        state.query("UPDATE losses SET review_ended = ? WHERE review_ended IS NULL", time.time())
        audit.record(state, "decision", "", f"review after the loss of the ledger ended by the operator: {explanation}")


def _is_closed(state: Database, job: str) -> bool:
    return state.one("SELECT 1 FROM closed_jobs WHERE id = ?", job) is not None


def is_forgotten(state: Database, job: str, step: int) -> bool:
    """Whether an answer to this step would be news to the site, and not part of an acknowledged loss."""
    return not _is_closed(state, job) and not state.one("SELECT 1 FROM replies WHERE job = ? AND step = ?", job, step)


def require_open(state: Database, job: str) -> None:
    if _is_closed(state, job):
        raise Refusal(Code.BAD_REQUEST, detail="The job began before the ledger was lost. It must be run anew.")


def review_hold(state: Database) -> Held | None:
    if loss := under_review(state):
        detail = (
            f"the ledger was lost before {when(loss.time)}; check with the analyst that the job is newer than that, "
            "and that its rows do not differ by a few from those of an earlier job"
        )
        return Held(Hold.MANUAL, f"loss {loss.number}", detail, grounds=[f"loss {loss.number}"])
    return None
