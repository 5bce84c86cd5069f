"""One job at one site, from each question to the release that would answer it."""

from dataclasses import replace

from smr_client.disclosure.clearance import Proposal, check_release
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import ConsentRelease, DescriptionRelease, Release
from smr_client.kinds.registry import work_for
from smr_client.party import Party
from smr_client.rules import Rules
from smr_client.work.filtered_rows import filtered_rows
from smr_client.work.scarce_texts import scarce_texts
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.formula.sought_texts import sought_texts
from smr_common.protocol.job import Job, Task
from smr_common.protocol.messages import PROPOSAL_STEP, Answer, Describe, Propose, Question
from smr_common.refusals import Code, Refusal


class Pipeline:
    def __init__(
        self, task: Task, table: Table, party: Party, memory: str | None = None, job: Job | None = None
    ) -> None:
        """`job` says what else the description of the rows is to have."""
        self.party = party
        self._sought = sought_texts(task.expressions()) if job and job.check_texts and task.is_guarded else []
        self._filter = task.own_filter if job and job.count_filtered and task.is_guarded else None
        self.work = work_for(task, party, table, memory)
        self._step: Step | None = None

    def compute(self, number: int, question: Question, rules: Rules) -> Release:
        """Return the proposed release. In a pool, raise `NotYetAdded` until the members have all that it needs."""
        if self.work.table.has_units and not self.work.counts_people:
            raise Refusal(Code.METHOD_DENIED, detail="This kind of job cannot count people, as `unit` demands.")
        number = 0 if number == PROPOSAL_STEP else number  # A proposal rehearses step 0.
        if self._step is None or (self._step.number, self._step.rules) != (number, rules):
            self._step = Step(number, rules, self.party)
        if not isinstance(question, Describe | Propose):
            return self.work.answer(question, self._step)
        if self.work.task.privacy is None:
            self.work.table.require_real_dates([*self.work.task.expressions()])
        first = self.work.describe(self._step)
        if isinstance(question, Describe) and not (self._sought or self._filter):
            return first
        first.review(rules)
        if isinstance(question, Describe):
            assert isinstance(first, DescriptionRelease)  # As for every job that is guarded.
            table, step = self.work.table, self._step
            scarce = scarce_texts(self._sought, table, step) if self._sought else ()
            filtered = filtered_rows(self.work.task, self._filter, table, step) if self._filter else 0
            return replace(first, description=replace(first.description, scarce_texts=scarce, rows_filtered=filtered))
        return ConsentRelease([first, *self.work.rehearse(self._step, question.min_block_rows)])

    def offline(self, number: int, question: Question, policy: Policy) -> tuple[Release, Answer]:
        """Return what the gate would sign at a site whose ledger is empty. Nothing is recorded."""
        task = self.work.task
        policy.check_task(task)
        release = self.compute(number, question, policy.rules_for(task, question))
        check_release(Proposal(task, question, self.party, release), policy)
        return release, release.body(policy, 0)
