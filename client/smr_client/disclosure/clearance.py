"""Every check that an answer must pass before it leaves, and all that the site must then remember of it.

The gate calls both inside the transaction that records the message. A check raises `Refusal`, or `Held` where the
operator may decide.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from smr_client.disclosure import budget, ledger, noisy_jobs, probing, subtraction
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.holds import check_all, require_approval
from smr_client.disclosure.releases import Release
from smr_client.guard.review import Findings
from smr_client.party import Party
from smr_common.protocol.messages import Describe, Planned
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database


@dataclass(frozen=True)
class Clearance:
    state: Database
    permit: Permit
    party: Party
    release: Release
    findings: Findings | None  # The guard's, for a proposal or the first step.

    def check(self) -> None:
        self.release.review(self.permit.rules)
        check_all(self._ledger_checks())

    def _ledger_checks(self) -> Iterator[Callable[[], object]]:
        state, job, task, rules = self.state, self.permit.signed.id, self.permit.signed.job.task, self.permit.rules
        opening = not isinstance(self.permit.request.question, Planned)
        if opening and task.reads_rows and not task.privacy:
            yield partial(subtraction.review, state, job, self.party, rules)
        if coverage := self.release.covers():
            if coverage.pool != self.party.pool:
                raise Refusal(Code.INTERNAL_ERROR, detail="The rows shown to the ledger are not the party's.")
            yield partial(ledger.review, state, job, coverage, rules.min_cell_rows)
        if opening and task.is_guarded:
            if self.findings is None:
                raise Refusal(Code.INTERNAL_ERROR, detail="The job's expressions were not reviewed.")
            for hold in probing.holds_for(self.findings, self.permit.policy):
                yield partial(require_approval, state, job, hold)

    def record(self, expressions: ExpressionLedger) -> int:
        """Spend the budget, enter the job in both ledgers, and return the number of its rows."""
        state, permit = self.state, self.permit
        job, task, coverage = permit.signed.id, permit.signed.job.task, self.release.covers()
        if task.privacy:
            budget.spend(state, permit.policy, job, task.privacy, noisy_jobs.stage_of(permit))
        if task.reads_rows:
            subtraction.record(state, self.party)
        if isinstance(permit.request.question, Describe):
            state.query("UPDATE jobs SET described = 1 WHERE id = ?", job)
        if self.findings:
            expressions.enter(permit.signed, self.party.pool, self.findings)
        return ledger.enter(state, job, coverage, permit.rules.min_cell_rows) if coverage else 0
