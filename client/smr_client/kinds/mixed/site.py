"""A random intercept at a site. Each group's effect is integrated out here, and only sums over the groups leave."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from smr_client.disclosure.releases import Release
from smr_client.evidence import Cells, Load
from smr_client.kinds.mixed.linear import GroupMeans
from smr_client.kinds.mixed.quadrature import integrated
from smr_client.rules import over_a_few
from smr_client.work.base import bad_request
from smr_client.work.likelihood_work import Addends, LikelihoodWork, parameters_of
from smr_client.work.model_work import Fact
from smr_client.work.step import Step
from smr_common.choices import FamilyName
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function
from smr_common.protocol.likelihood_sums import CROSS_PRODUCTS, DERIVATIVES, START
from smr_common.protocol.messages import Plan, Planned, Query, Summary, Sums


class MixedWork(LikelihoodWork):
    _means: GroupMeans | None = None

    @property
    def is_linear(self) -> bool:
        return self.task.family is FamilyName.GAUSSIAN

    @property
    def subject(self) -> str:
        return CROSS_PRODUCTS if self.is_linear else DERIVATIVES

    def group_evidence(self, step: Step) -> tuple[list[Cells], list[Load]]:
        """A party that is one group tells no more than in any fit. Of two groups, each could be worked out."""
        (grouping,), census = self.task.formula.groups, self.groups.census(step)
        name = spell(grouping)
        cells = [Cells(name, np.array([float(census.groups)]))] if census.groups > 1 else []
        many = self.is_linear and over_a_few(census.lone_people(step.rules), self.survey(step).people)
        lone_rows = step.rules.lone_rows
        if lone_rows == "none" or (lone_rows == "few" and (many or self._may_aim_at_small_groups(grouping))):
            cells.append(Cells(name, census.people_by_size))
        return cells, []

    def _may_aim_at_small_groups(self, grouping: Expr) -> bool:
        """A linear model's sums can be split by the groups' sizes. A size must then not pick out a known person."""
        if isinstance(grouping, Call) and grouping.function is Function.SITE:
            return self.is_linear
        where = self.task.where
        chosen = where is not None and not _asks_for_complete_rows(where)
        return not _is_plain(grouping) or (self.is_linear and chosen)

    def second_question(self, plan: Plan, first: Sums) -> Planned | None:
        linear = Query(plan, 2, CROSS_PRODUCTS, (np.zeros(0), np.array([0.5])))
        return linear if self.is_linear else super().second_question(plan, first)

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        sizes, lone = self.groups.rows, self.groups.census(step).lone_people(step.rules)
        least, most, last = int(sizes.min()), int(sizes.max()), "No group's label or own sum is sent."
        line = (
            f"Groups: {len(sizes):,} of {least:,} to {most:,} rows. People in a small group of a rare size, whose sums "
            f"may be told apart: {lone:,}"
        )
        yield Fact(
            "groups", {"groups": len(sizes), "smallest": least, "largest": most, "people_in_lone_groups": lone}, line
        )
        yield Fact("afterwards", last, last)

    def answer(self, question: Planned, step: Step) -> Release:
        if isinstance(question, Query) and question.subject == START:
            return self.start(question, step)
        if not isinstance(question, Query) or question.subject != self.subject or question.round < 2:
            raise bad_request(f"Round {question.round} is out of turn.")
        rows = self.rows(step, question.plan)
        beta, (v,) = parameters_of(question, 0 if self.is_linear else rows.design.p, 1)
        if not v >= 0:
            raise bad_request("A variance cannot be negative.")
        what = f"{self.subject} of the likelihood, summed over {self.groups.census(step).groups} group(s)"
        if not self.is_linear:
            small = step.rules.small_cells(self.groups.people)
            return self.release(question, step, partial(integrated, rows, self.groups, beta, float(v), small), what)
        response = self.response(rows, step)

        def own() -> Addends:
            if self._means is None or self._means.rows is not rows:
                self._means = GroupMeans(rows, self.groups, response)
            return self._means.at(float(v))

        return self.release(question, step, own, what)


def _asks_for_complete_rows(where: Expr) -> bool:
    match where:
        case Call(Function.AND | Function.PARENTHESES, parts):
            return all(map(_asks_for_complete_rows, parts))
        case Call(Function.NOT, (Call(Function.IS_NA, (Column(),)),)):
            return True
    return False


def _is_plain(grouping: Expr) -> bool:
    """Whether the groups are those of columns as they stand."""
    if isinstance(grouping, Call) and grouping.function in (Function.FACTOR, Function.AS_FACTOR):
        return len(grouping.arguments) == 1 and _is_plain(grouping.arguments[0])
    return isinstance(grouping, Column)
