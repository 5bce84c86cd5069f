"""A GLM that needs sums beside its rounds: the clusters' squared scores, or the scale of a penalty."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from smr_client.disclosure.releases import Release
from smr_client.kinds.glm.pool_site import PooledGlmWork
from smr_client.kinds.glm.site import GlmWork
from smr_client.reducer import Reduced
from smr_client.work.base import bad_request
from smr_client.work.groups import GroupedTile, TileSums, scan
from smr_client.work.likelihood_work import LikelihoodWork, parameters_of
from smr_client.work.model_rows import ModelRows
from smr_client.work.model_work import Fact, ModelWork
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.protocol.likelihood_sums import CLUSTERS, START
from smr_common.protocol.messages import Plan, Planned, Query, Represent, Representatives, Summary
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import Glm

_Scores = tuple[Floats, Reduced]  # Each cluster's score, and the information.


class ExtendedGlmWork(LikelihoodWork):
    """A job has one store of rows, so the GLM's blocks and the rows by cluster take turns in it."""

    _glm: ModelWork | None = None

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        return self.glm_work(step, self.task.theta).rehearse(step, min_block_rows)

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Query):
            work = self.glm_work(step, self.theta_for(question.theta))
            release = work.answer(question, step)
            self.memory = work.memory
            return release
        if question.subject == START:  # For the scale of a penalty.
            return self.start(question, step)
        if (question.subject, question.round) != (CLUSTERS, 0) or self.task.cluster is None:
            raise bad_request(f"Round {question.round} is out of turn.")
        rows = self.rows(step, question.plan)
        beta, (theta,) = parameters_of(question, rows.design.p, 1)
        glm = Glm(self.task.family, self.task.link, self.theta_for(float(theta)))
        rows.leverage(step)
        count = self.groups.census(step).groups
        found = step.once("scores", lambda: self._scan(rows, glm, beta))
        zeros = np.zeros((len(beta), len(beta)))
        (information,) = step.total("information", lambda: (found[1].sums["information"] if found else zeros,))

        def own() -> Reduced:
            if not rows.shards:
                return Reduced()
            if found is None:
                raise Refusal(Code.OUT_OF_DOMAIN)
            return self.with_meat(step, *found, information)

        what, shift = f"the squared scores of {count} cluster(s), summed", rows.design.shift[:-1]
        return self.release(question, step, own, what, shift=shift, clusters=np.array([float(count)]))

    def first_question(self, plan: Plan) -> Planned:
        return Represent(plan, 1, None)

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        yield from self._glm.facts(step, plan, sent) if self._glm else ()
        yield from super().facts(step, plan, sent)

    def nearness(self, sent: Representatives) -> Arrays:
        return self._glm.nearness(sent) if self._glm else ()

    def theta_for(self, asked: float) -> float:
        return self.task.theta

    def rows(self, step: Step, plan: Plan) -> ModelRows:
        self._glm = None
        return super().rows(step, plan)

    def glm_work(self, step: Step, theta: float) -> ModelWork:
        task = self.task.plain_glm(theta)
        if self._glm is None or self._glm.task != task:
            kind = PooledGlmWork if step.party.pooled else GlmWork
            self._glm, self._rows = kind(task, self.site, self.table, self.memory), None
            self._glm._surveyed = self._survey(step)
        return self._glm

    def _scan(self, rows: ModelRows, glm: Glm, beta: Floats) -> _Scores | None:
        """Return None if the site has no rows, or some row no valid mean."""
        if not rows.shards:
            return None
        visit = partial(_scores, glm, rows.design.shifted(beta))
        scores, sums = scan(rows, self.groups, visit)
        return (scores, sums) if sums.in_range and np.isfinite(scores).all() else None


def _scores(glm: Glm, shifted: Floats, tile: GroupedTile) -> TileSums:
    mu, w, r = glm.weights_of_rows(tile.matrix.times(shifted), tile.rows.y, tile.rows.weight)
    sums = tile.reducer()
    sums.watch("weights", w)
    sums.watch("residuals", r)
    sums.add("information", w, 2)
    return TileSums(tile.design_totals(np.where(glm.valid(mu), r, np.nan)), sums)
