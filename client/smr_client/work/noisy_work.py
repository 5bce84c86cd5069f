"""What every job with --epsilon does at a site: keep to its schedule, test kinds, and count labels.

Every refusal here follows from the job, the request, the headers or dataset.yaml.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import add

import numpy as np

from smr_client.design.pieces import MemoryPiece
from smr_client.design.single_rows import Loadable, RowEvaluator, blank_row, joined
from smr_client.disclosure.bounded_sums import Bounded, BoundedLabels, People, label_counts, vector_sum
from smr_client.disclosure.noise import NoisyRelease, require_sampler
from smr_client.disclosure.releases import Release
from smr_client.work.base import TaskT, Work, bad_request
from smr_client.work.step import Step
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import is_number_label
from smr_common.formula.levels import order_source
from smr_common.formula.tree import Column, Expr
from smr_common.formula.values import Factor, as_factor, by_label
from smr_common.protocol.label_table import Label
from smr_common.protocol.messages import Planned, Query
from smr_common.protocol.privacy import LEVELS, Privacy, Usage
from smr_common.refusals import Code, Refusal

_KEPT_CELLS = 2**24  # A smaller table stays in memory between the rounds.
Sums = Sequence[Bounded | BoundedLabels]
Summer = Callable[[MemoryPiece], Sums]  # At module level, or a partial of such.


class NoisyWork(Work[TaskT]):
    counts_people = True

    @cached_property
    def privacy(self) -> Privacy:
        assert self.task.privacy
        return self.task.privacy

    @abstractmethod
    def summer(self, query: Query) -> Summer:
        """Check one of the kind's own stages, and return what sums a piece for it."""

    def describe(self, step: Step) -> Release:
        require_sampler()
        usage = self.privacy.usage
        self.table.cells(usage.kinds, [*self.task.expressions()])
        for expr in self.task.expressions():
            RowEvaluator(blank_row(usage.kinds), self.site).values(expr)
        for column in usage.unbounded:
            if self.table.declared(column.name)[0] is ColumnKind.NUMBER:
                raise Refusal(Code.MISSING_BOUNDS, column.name)
        sums = step.once("kinds", lambda: self._sum(partial(_test_kinds, usage)) if usage.tested else ())
        return self._release(step, 0, sums)

    def answer(self, question: Planned, step: Step) -> Release:
        stages = self.privacy.stages
        if not (isinstance(question, Query) and 0 < question.round < len(stages)):
            raise bad_request("The job's schedule has no such round.")
        if question.subject != stages[question.round].subject:
            raise bad_request(f"Round {question.round} of the job's schedule is `{stages[question.round].subject}`.")
        if question.subject != LEVELS:
            return self._release(step, question.round, self._sum(self.summer(question)))
        factors = self.privacy.usage.factors
        counts = self._sum(partial(_count_labels, self.site, factors, getattr(self.task, "where", None)))
        declared = [
            Label(index, rank, level)
            for index, source in enumerate(map(order_source, factors))
            if isinstance(source, Column)
            for rank, level in enumerate(self.table.declared(source.name)[1], 1)
        ]
        return self._release(step, question.round, counts, declared)

    def _release(self, step: Step, stage: int, sums: Sums, declared: Sequence[Label] = ()) -> Release:
        return NoisyRelease(self.privacy, stage, len(step.party.members) or 1, sums, declared)

    @cached_property
    def _pieces(self) -> Sequence[Loadable | MemoryPiece]:
        """A person's rows must be in one piece."""
        kinds = self.privacy.usage.kinds
        pieces = self.table.cells(kinds, [*self.task.expressions()])
        if self.table.has_units:
            return [joined(list(self.table.executor.map(_loaded, pieces)))]
        is_small = sum(piece.rows for piece in pieces) * len(kinds) <= _KEPT_CELLS
        return list(self.table.executor.map(_loaded, pieces)) if is_small else pieces

    def _sum(self, summer: Summer) -> Sums:
        parts = iter(self.table.executor.map(partial(_summed, summer), self._pieces))
        total = next(parts)
        for part in parts:
            total = list(map(add, total, part))
        return total


def _loaded(piece: Loadable | MemoryPiece) -> MemoryPiece:
    return piece if isinstance(piece, MemoryPiece) else piece.load()


def _summed(summer: Summer, piece: Loadable | MemoryPiece) -> Sums:
    with np.errstate(all="ignore"):
        return summer(_loaded(piece))


def _test_kinds(usage: Usage, piece: MemoryPiece) -> Sums:
    """For each tested column, a row votes 1 if it has what the job takes it for, and -1 if it has something else."""
    votes = []
    for column in usage.tested:
        values = piece.values[column.name]
        if isinstance(values, Factor):
            votes.append(by_label(values, lambda label: -1.0 if is_number_label(label) else 1.0))
        else:
            votes.append(np.where((values.data >= 0) & (values.data <= 1), 1.0, -1.0))
    return [vector_sum(np.array(votes), People(piece.people, piece.rows))]


def _count_labels(site: str, factors: Sequence[Expr], where: Expr | None, piece: MemoryPiece) -> Sums:
    evaluator = RowEvaluator(piece, site)
    kept = np.flatnonzero(evaluator.passing(where))
    people = People(None if piece.people is None else piece.people[kept], len(kept))
    return [label_counts([as_factor(evaluator.values(expr)).take(kept) for expr in factors], people)]
