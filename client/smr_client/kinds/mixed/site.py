"""A random intercept at a site. Each group's effect is integrated out here, and only sums over the groups leave."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.disclosure.releases import DescriptionRelease, Release
from smr_client.disclosure.special_rules import random_intercept_cells
from smr_client.evidence import Cells, Load
from smr_client.kinds.mixed.linear import GroupMeans
from smr_client.kinds.mixed.quadrature import integrated
from smr_client.reducer import Reduced
from smr_client.work.base import bad_request
from smr_client.work.likelihood_work import LikelihoodWork, parameters_of
from smr_client.work.model_work import Fact
from smr_client.work.step import Step
from smr_common.choices import FamilyName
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
        return random_intercept_cells(step.rules, self.task, self.groups.census(step), self.survey(step).people), []

    def describe(self, step: Step) -> DescriptionRelease:
        release = super().describe(step)
        return replace(release, lone=step.once("lone people", partial(self.groups.lone_people, step)))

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
        small = step.rules.small_cells(self.groups.people)
        holders = np.where(small, np.arange(len(small)), -1)
        response = self.response(rows, step) if self.is_linear else None

        def own() -> Reduced:
            if not rows.shards:
                return Reduced()
            if response is None:
                return integrated(rows, self.groups, beta, float(v), holders)
            if self._means is None or self._means.rows is not rows:
                self._means = GroupMeans(rows, self.groups, response)
            return self._means.at(float(v), holders)

        return self.release(question, step, own, what)
