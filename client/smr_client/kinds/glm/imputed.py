"""A GLM with --impute at a site: one block, in which each imputed set's rows count for their share.

Its sums are then the averages over the sets, and the rounds are those of any GLM.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.hashing import scramble
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard, ShardStore
from smr_client.disclosure.releases import Release
from smr_client.evidence import Evidence
from smr_client.kinds.glm.pool_site import OneBlock
from smr_client.reducer import Reduced, Reducer
from smr_client.work.base import bad_request
from smr_client.work.imputed_sets import ImputedSets, Scorer, take_census
from smr_client.work.imputed_work import ImputedWork
from smr_client.work.likelihood_work import LikelihoodWork, parameters_of
from smr_client.work.model_rows import ModelRows, stored_with_sums
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Floats
from smr_common.protocol.likelihood_sums import CLUSTERS, START
from smr_common.protocol.messages import Plan, Planned, Query, Represent, Total

_SHARD_ROWS = 2**18


class _StackedRows(ModelRows):
    """The complete rows once, and the others once for each set. A row's copies are one person's."""

    sets: ImputedSets

    def __init__(self, work: "ImputedGlmWork", plan: Plan, step: Step) -> None:
        self._new_sets: Callable[[DesignInfo], tuple[ImputedSets, ShardStore]] = partial(work.new_sets, step)
        model = replace(work.model, fit=work.task.plain_glm(work.task.theta))
        super().__init__(model, plan, work.survey(step), work.pieces, work.table, step)

    def store(self, table: Table, runs: object) -> list[tuple[Shard, Floats]]:
        self.design.has_units = True
        self.sets, store = self._new_sets(self.design)
        sets, own = self.sets, self.sets.own
        units = scramble(own.person.astype(np.uint64) + np.uint64(1))
        runs_of_complete = np.split(sets.complete, range(_SHARD_ROWS, len(sets.complete), _SHARD_ROWS))
        complete = (replace(sets.recorded.take(rows), units=units[rows]) for rows in runs_of_complete)
        imputed = (replace(rows, weight=rows.prior / len(sets.stored), units=units[own.incomplete]) for rows in sets)
        return [stored_with_sums(store, rows) for part in (complete, imputed) for rows in part if len(rows)]


class ImputedGlmWork(ImputedWork, LikelihoodWork):
    _stacked: tuple[_StackedRows, OneBlock] | None = None

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        return [self.answer(self.first_question(plan), step)] if plan and self.is_worth_rehearsing(step, plan) else []

    def first_question(self, plan: Plan) -> Planned:
        return Represent(plan, 1, None)

    def rows(self, step: Step, plan: Plan) -> _StackedRows:
        if self._stacked is None or self._stacked[0].design.plan != plan:
            self._stacked = None
            take_census(self.incomplete, step)
            self._stacked = (rows := _StackedRows(self, plan, step)), OneBlock(rows)
        rows = self._stacked[0]
        rows.leverage(step)
        rows.sets.check_donors(step, rows.tag)
        return rows

    def imputed(self, step: Step, plan: Plan) -> tuple[ImputedSets, Evidence]:
        return (rows := self.rows(step, plan)).sets, rows.evidence(step)

    def scorer(self, step: Step, plan: Plan, beta: Floats) -> Scorer:
        def scores(rows: Rows) -> tuple[Floats, Floats]:
            parts = _terms(design, beta, rows)[0]
            return parts.sum(axis=0), parts

        design = self.rows(step, plan).design
        return scores

    def answer(self, question: Planned, step: Step) -> Release:
        if isinstance(question, Represent | Total):
            if (question.beta is None) != (question.round == 1):
                raise bad_request(f"Round {question.round} is out of turn.")
            self.rows(step, question.plan)
            assert self._stacked
            return self._stacked[1].release(question, step)
        if question.subject == START:
            return self.start(question, step)
        if (question.subject, question.round) == (CLUSTERS, 0):
            with np.errstate(all="ignore"):
                return self._sandwich(question, step)
        return super().answer(question, step)

    def _sandwich(self, question: Query, step: Step) -> Release:
        """Average the sets' own sums of squared scores, of clusters or of rows."""
        rows = self.rows(step, question.plan)
        sets, design, (beta, _) = rows.sets, rows.design, parameters_of(question, rows.design.p, 1)
        count = self.groups.census(step).groups if self.task.cluster else 0

        def of_set(imputed: Rows) -> Reduced:
            whole = sets.whole(imputed)
            scores, w, r = _terms(design, beta, whole)
            sums = Reducer(whole.units, design.matrix(whole), columns=slice(-1))
            sums.watch("weights", w)
            sums.watch("residuals", r)
            if (labels := sets.own.frame.cluster) is None:
                sums.add("meat", r * r, 2)
                return sums.done()
            cluster = self.groups.hashes.searchsorted(labels)
            by_cluster = np.array([np.bincount(cluster, column) for column in scores.T], dtype=np.float64).T
            return self.with_meat(step, by_cluster, sums.done(), rows.gram(step)[:-1, :-1])

        def own() -> Reduced:
            return Reduced.mean(map(of_set, sets)) if rows.shards else Reduced()

        what, shift = "the squared scores, summed, and averaged over the imputed sets", design.shift[:-1]
        return self.release(question, step, own, what, shift=shift, clusters=np.array([float(count)]))


def _terms(design: DesignInfo, beta: Floats, rows: Rows) -> tuple[Floats, Floats, Floats]:
    """Return (rows, p) of scores, and the working and score weights. NaN marks a mean that is not valid."""
    matrix, glm = design.matrix(rows), design.model.glm
    mu, w, r = glm.weights_of_rows(matrix.times(design.shifted(beta)), rows.y, rows.weight)
    r = np.where(glm.valid(mu), r, np.nan)
    return matrix.dense_rows()[:, :-1] * r[:, None], w, r
