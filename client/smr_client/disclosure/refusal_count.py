"""A refusal is an answer too. With a number of the analyst's in the job, a series of them is a search for a value.

So under `expressions: conventional`, once five of an analyst's jobs with such numbers have been held or refused because
of the rows within 30 days, and not approved, all such jobs of theirs wait. Approving one starts the count afresh.

Invariants:
- A job is counted before the analyst hears of its hold or refusal, in a transaction that first checks the count. So
  jobs that run side by side get no more answers than jobs in a row.
- Only an approval takes a job off the count. Ending the job does not.
"""

import time

from smr_client.disclosure.holds import AT_ADMISSION, Held, require_approvals
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.studies import is_as_planned
from smr_common.protocol.conventions import has_own_numbers
from smr_common.protocol.messages import Question, ends_job
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database

_MOST, _DAYS = 5, 30
_REFUSALS_ON_ROWS = {
    *(Code.NOT_FINITE, Code.RESPONSE_RANGE, Code.NEGATIVE_WEIGHT, Code.NEGATIVE_TIME, Code.EVENT_CODES),
    *(Code.OUT_OF_DOMAIN, Code.MAX_LEVELS, Code.LONG_LEVEL, Code.AMBIGUOUS_LEVELS, Code.POOL_KINDS),
    *(Code.MIN_BLOCK_ROWS, Code.MIN_CELL_ROWS, Code.MIN_ROWS_PER_PARAMETER, Code.TOO_FEW_EVENTS),
    *(Code.MAX_ROW_SHARE, Code.MAX_LEVERAGE, Code.TOO_MANY_BLOCKS, Code.TOO_MANY_COEFFICIENTS, Code.TOO_LARGE),
    *(Code.TOO_FEW_VALUES, Code.IMPUTED_TERM),
    Code.INTERNAL_ERROR,  # A value may have caused it.
}


def _applies(state: Database, policy: Policy, signed: SignedJob) -> bool:
    has_numbers = policy.expressions != "any" and signed.job.task.is_guarded and has_own_numbers(signed.job.task)
    return has_numbers and not is_as_planned(state, signed.id)  # The operator has seen a study's numbers.


def holds_for(state: Database, policy: Policy, signed: SignedJob) -> list[Held]:
    sql = "SELECT job, code FROM row_refusals WHERE analyst_key = ? AND time > ? AND job != ? ORDER BY time"
    counted = state.query(sql, signed.envelope.signer.hex(), time.time() - _DAYS * 86_400, signed.id)
    if len(counted) < _MOST or not _applies(state, policy, signed):
        return []
    detail = (
        f"{len(counted)} of this analyst's jobs with numbers of their own were held or refused because of your rows "
        f"within {_DAYS} days: {', '.join(f'{job} ({code})' for job, code in counted)}. Jobs that differ only in a "
        "number can be a search for one person's value. Approving starts the count afresh"
    )
    return [Held(Hold.MANY_REFUSALS, "", detail)]


def counted_jobs(state: Database, job: str) -> list[str]:
    """Return those for which this job waits, if it does."""
    sql = """SELECT counted.job FROM row_refusals AS counted JOIN holds USING (analyst_key)
        WHERE holds.job = ? AND reason = ? AND state = 'pending' AND time BETWEEN since - ? AND since ORDER BY time"""
    return [each for (each,) in state.query(sql, job, Hold.MANY_REFUSALS, _DAYS * 86_400) if each != job]


def count(state: Database, policy: Policy, signed: SignedJob, question: Question, outcome: Held | Refusal) -> None:
    """Count a job that is about to be held or refused, or raise `Held` if the analyst may not hear of that yet.

    A declined step, which the aggregator shortens, is what honest rounds meet, and does not count.
    """
    if isinstance(outcome, Held):
        is_about_rows = outcome.reason not in AT_ADMISSION
    else:
        is_about_rows = outcome.reason in _REFUSALS_ON_ROWS and ends_job(question, outcome)
    if is_about_rows and _applies(state, policy, signed):
        with state.transaction():
            require_approvals(state, signed.id, holds_for(state, policy, signed))
            row = signed.id, signed.envelope.signer.hex(), time.time(), outcome.reason
            state.query("INSERT OR IGNORE INTO row_refusals VALUES (?, ?, ?, ?)", *row)
