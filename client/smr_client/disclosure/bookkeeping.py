"""Read the ledgers for a clearance, and enter what was cleared. The gate does both in the message's transaction."""

import json

from smr_client.disclosure import budget, ledger, noisy_jobs, subtraction
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.clearance import Ledgers, Proposal
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.ledger import LedgerEntry
from smr_client.disclosure.releases import Release
from smr_client.guard.review import Findings
from smr_common.protocol.messages import Describe
from smr_common.refusals import Hold
from smr_common.runtime.database import Database


def read_ledgers(state: Database, release: Release, study: str = "") -> Ledgers:
    coverage = release.covers()
    approved = "SELECT subject FROM holds WHERE reason = ? AND state = 'approved'"
    accepted = state.query(f"{approved} AND job NOT IN (SELECT job FROM study_jobs)", Hold.SUBTRACTION)
    held = """SELECT 0, job, covered, whole, scope, 1 FROM held_rows JOIN study_jobs USING (job) WHERE study = ?
        AND job IN (SELECT job FROM holds WHERE state = 'pending' AND abandoned IS NULL) ORDER BY held_rows.rowid"""
    waiting = [LedgerEntry(*row) for row in state.query(held, study)] if study else []
    return Ledgers(
        [*ledger.row_sets(state, coverage), *waiting] if coverage else (),
        {pool: json.loads(members) for pool, members in state.query("SELECT pool, members FROM parties")},
        {subject for (subject,) in accepted},
    )


def note_held(state: Database, job: str, release: Release, findings: Findings | None) -> None:
    """A study's later jobs are compared with its rows, so that one decision covers all that they show together."""
    with state.transaction():
        for form in coverage.forms() if (coverage := release.covers()) else ():
            row = job, form.scope, form.covered.tobytes(), form.whole.tobytes()
            state.query("INSERT OR REPLACE INTO held_rows VALUES (?, ?, ?, ?)", *row)
        if findings:
            state.query(
                "UPDATE study_jobs SET exposed = ? WHERE job = ?", findings.exposed.astype("<u8").tobytes(), job
            )


def enter(state: Database, permit: Permit, proposal: Proposal, expressions: ExpressionLedger) -> int:
    """Spend the budget, enter the job in both ledgers, and return the number of its rows."""
    job, task, coverage = permit.signed.id, proposal.task, proposal.release.covers()
    if task.privacy:
        budget.spend(state, permit.policy, job, task.privacy, noisy_jobs.stage_of(permit))
    if task.reads_rows:
        subtraction.record(state, proposal.party)
    if isinstance(proposal.question, Describe):
        state.query("UPDATE jobs SET described = 1 WHERE id = ?", job)
    if proposal.findings:
        expressions.enter(permit.signed, proposal.party.pool, proposal.findings)
    return ledger.enter(state, job, coverage) if coverage else 0
