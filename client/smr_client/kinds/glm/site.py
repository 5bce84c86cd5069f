"""A GLM at a site: its blocks, and each round's representatives.

The rows are cut into blocks in round 1, and later blocks can only merge. Each round sums every block at the given beta,
and turns those sums into a few synthetic rows. The merges are stored with each release, so a restart repeats them.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from smr_client.blocks.blocking import BlockMemory
from smr_client.blocks.building import build, build_one_block, needs_no_sorting
from smr_client.blocks.partitions import Partitioner
from smr_client.design.design_info import DesignInfo
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.kinds.glm.nearness import nearest_rows
from smr_client.representatives.reduction import Reduction
from smr_client.work.base import bad_request
from smr_client.work.model_work import Fact, ModelWork
from smr_client.work.step import Step
from smr_common.arrays import Arrays
from smr_common.choices import Method
from smr_common.protocol.messages import Plan, Planned, Represent, Representatives, Summary, Total


class GlmWork(ModelWork):
    counts_people = True
    reduction: Reduction | None = None
    partitioner: Partitioner | None = None  # In place of the one that the fit names, for the accuracy study.
    _rehearsed: tuple[object, Release] | None = None
    _least_rows = 0

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        if plan is None or not self.is_worth_rehearsing(step, plan):
            return ()
        self._rehearsed = (plan, step.rules), self._release(Represent(plan, 1, None), step)
        return [self._rehearsed[1]]

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Represent | Total) or (question.beta is None) != (question.round == 1):
            raise bad_request(f"Round {question.round} is out of turn.")
        if question.round > 1 and not self.task.is_iterative:
            raise bad_request("The method takes one round.")
        rehearsed, self._rehearsed = self._rehearsed, None
        if rehearsed and question.round == 1 and rehearsed[0] == (question.plan, step.rules):
            release = rehearsed[1]
        else:
            release = self._release(question, step)
        if self.reduction:
            self.memory = json.dumps(vars(self.reduction.blocks.memory(self._least_rows)))
        return release

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        assert self.reduction and sent
        blocks, sizes = self.reduction.blocks, sent.representatives.records_in_blocks().tolist()
        merges, spread = (
            blocks.cell_count - len(blocks),
            f"{min(sizes):,} to {max(sizes):,}, median {np.median(sizes):,.0f}",
        )
        yield Fact("blocks", len(blocks), f"Blocks: {len(blocks):,} after {merges:,} merges; sizes {spread}")
        yield from (Fact("merges", merges), Fact("block_sizes", sizes))

    def nearness(self, sent: Representatives) -> Arrays:
        return (nearest_rows(self.reduction, sent),) if self.reduction else ()

    def _release(self, question: Represent | Total, step: Step) -> Release:
        reduction = self._reduction(question.plan, step)
        if question.beta is not None and len(question.beta) != reduction.blocks.design.p:
            raise bad_request("The request has the wrong number of coefficients.")
        if isinstance(question, Total):
            return SumsRelease(*reduction.total(question.beta, step.rules), "four sums over the site")
        sums, evidence = reduction.represent(question.beta, step.rules)
        summary = sums.message
        assert isinstance(summary, Summary)
        blocks = (
            f"{len(evidence.rows)} blocks of {evidence.rows.min():.0f}+ {'people' if self.table.has_units else 'rows'}"
        )
        return SumsRelease(sums, evidence, f"{len(summary.representatives)} representatives of {blocks}")

    def _reduction(self, plan: Plan, step: Step) -> Reduction:
        """Return the job's blocks, made on the first call: afresh, or as the memory has them."""
        if self.reduction is None or self.reduction.blocks.design.plan != plan:
            self.reduction = None
            survey, rules, executor = self.survey(step), step.rules, self.table.executor
            design = DesignInfo(self.model, plan, survey, rules.min_cell_rows)
            rules.check_design(survey.people, design.p)
            copies = 2 if self.task.method is Method.SMR else 1  # The split by sign sorts them again.
            store = self.table.shard_store(copies * survey.rows * design.row_bytes)
            pieces = list(zip(self.pieces, survey.kept, strict=True))
            memory = BlockMemory(**json.loads(self.memory)) if self.memory else None
            least = rules.for_blocks(design.p)
            self._least_rows = (memory.least_rows or rules.min_block_rows) if memory else least.min_block_rows
            learnt_for = replace(rules, min_block_rows=self._least_rows)
            began_sorted = memory is not None and memory.least_rows is None
            if needs_no_sorting(design, survey.rows) and not (self.partitioner or began_sorted):
                built = build_one_block(design, pieces, executor, store)
            else:
                built = build(design, pieces, learnt_for, executor, store, self.partitioner)
            if memory:
                built.blocks.restore(memory)
            else:
                built.blocks.form(least)
            self.reduction = Reduction(built, rules, executor)
        return self.reduction
