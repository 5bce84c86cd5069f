"""A GLM at a member of a pool: its addends to the sums of one block."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from smr_client.blocks.building import response_sums
from smr_client.blocks.tally import combine, whole
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import frame_of
from smr_client.design.people import ByPerson
from smr_client.design.pieces import Piece
from smr_client.design.shards import Shard
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Load, SquaredLoad
from smr_client.pipeline.model_rows import ModelRows
from smr_client.pipeline.model_work import ModelWork
from smr_client.pipeline.party import Step
from smr_client.pipeline.pool_survey import votes
from smr_client.pipeline.work import bad_request
from smr_client.representatives.sums import BlockSums, SiteSums, person_loads, working_sums
from smr_common.arrays import Arrays, Floats
from smr_common.choices import LinkName, Method
from smr_common.formula.spelling import spell
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.messages import Planned, Represent, Sums, Total
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import ResponseSums
from smr_common.statistics.scoring import inverse_root
from smr_kinds.glm.pool_sums import RoundSums, round_shapes


class PooledGlmWork(ModelWork):
    counts_people = True
    _member: "_Addends | None" = None

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        return [self.answer(Represent(plan, 1, None), step)] if plan else []

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Represent | Total) or (question.beta is None) != (question.round == 1):
            raise bad_request(f"Round {question.round} is out of turn.")
        rows = self.rows(step, question.plan)
        if self._member is None or self._member.rows is not rows:
            self._member = _Addends(rows)
        return self._member.release(question, step)


class _Addends:
    def __init__(self, rows: ModelRows) -> None:
        self.rows, self._design = rows, rows.design
        found = list(rows.executor.map(partial(_response, rows.design), rows.pieces))
        self._responses = [sums for sums, _ in found]
        self._exposure = sum(exposure for _, exposure in found)

    def release(self, question: Represent | Total, step: Step) -> Release:
        rows, design, fit = self.rows, self._design, self._design.model.fit
        step.add_along("response", self._response_addends)
        rows.leverage(step)
        beta = self._flat_start(step) if question.beta is None else question.beta
        if len(beta) != design.p:
            raise bad_request("The request has the wrong number of coefficients.")
        own = step.once(f"sums {rows.tag}", partial(self._own_sums, beta, isinstance(question, Represent), step))
        sums, loads, peaks = own or (None, np.zeros(3), np.zeros(3))
        # A vote, so that the aggregator does not learn at which member its coefficients fail.
        totals, invalid = step.total(
            f"loads {rows.tag}", lambda: (loads, *votes([own is None])), for_job=question.beta is None
        )
        if sums is None or invalid.any():
            raise Refusal(Code.OUT_OF_DOMAIN)
        response = spell(fit.formula.response)
        checked = [Load(response, totals[:2], peaks[:2]), SquaredLoad(response, totals[2:], peaks[2:])]
        evidence = rows.evidence(step, checked)
        if isinstance(question, Total):
            return SumsRelease(Sums((sums.totals,)), evidence, "four sums over the pool", part=True)
        return SumsRelease(Sums(sums), evidence, "the sums of the pool's one block", part=True)

    def _response_addends(self) -> Arrays:
        weighted = [(sums.weight, sums.weight * sums.mean) for sums in self._responses]
        return (np.append(np.reshape(weighted, (-1, 2)).sum(axis=0), min(self._exposure, LARGEST / 2)),)

    def _response_means(self, step: Step) -> tuple[float, float]:
        """Return the pool's means of the response and of exp(offset)."""
        weight, total, exposure = step.total("response", self._response_addends, for_job=True)[0].tolist()
        return total / weight, exposure / weight

    def _flat_start(self, step: Step) -> Floats:
        """A small member has no fit of its own, so round 1 gives every row about the pool's mean response."""
        design, glm = self._design, self._design.model.glm
        mean, exposure = self._response_means(step)
        eta = glm.link(mean)
        if design.layout.intercept:
            offset = np.log(exposure) if glm.link_name is LinkName.LOG and 1e-30 < exposure < 1e20 else design.shift[-1]
            return np.append(eta - offset, np.zeros(design.p - 1))
        gram = self.rows.gram(step)
        found = self.rows.executor.map(partial(_column_sums, design), self.rows.shards)
        (sums,) = step.total(
            f"column sums {self.rows.tag}", lambda: (sum(found, np.zeros(design.p + 1)),), for_job=True
        )
        root = inverse_root(gram[:-1, :-1])
        return np.asarray(root @ ((eta * sums[:-1] - gram[:-1, -1]) @ root))

    def _own_sums(self, beta: Floats, in_full: bool, step: Step) -> tuple[RoundSums, Floats, Floats] | None:
        """Return the addends, and the loads with their largest; or None if some row has no valid mean."""
        design, glm, party = self._design, self._design.model.glm, step.party
        zeros = RoundSums(*map(np.zeros, round_shapes(design.model.fit, design.p)))
        mean = self._response_means(step)[0]
        parts = [(s.weight, 0, glm.deviance_about(s, mean), s.likelihood_constant) for s in self._responses]
        response = np.reshape(parts, (-1, 4)).sum(axis=0) + party.from_one(np.array([0, mean, 0, 0]))
        rows, shift = party.from_one(np.array(float(self.rows.survey.rows))), party.from_one(design.shift)
        sums = zeros._replace(response=response, rows=rows, shift=shift, beta=party.from_one(beta))
        if not self.rows.shards:
            return sums, np.zeros(3), np.zeros(3)
        try:
            visit = partial(_whole_sums, design, Method.SMR_EXACT if in_full else None, beta)
            block, site = reduce(combine, self.rows.executor.map(visit, self.rows.shards))
        except Refusal as refusal:
            if refusal.reason is not Code.OUT_OF_DOMAIN:
                raise
            return None
        sums = sums._replace(totals=np.concatenate([site.deviance[None], block.pearson, block.r, block.w.total]))
        if block.moments and site.information is not None:
            sums = sums._replace(
                w_x=block.moments.w_x[0], r_x=block.moments.r_x[0], information=site.information[:-1, :-1]
            )
        loads = np.concatenate([block.w.total, block.abs_r.total, [0.0]])
        peaks = np.concatenate([block.w.largest.values, block.abs_r.largest.values, [0.0]])
        peaks[2] = peaks[1] ** 2
        if design.has_units:
            found = self.rows.executor.map(partial(person_loads, design, None, beta, 1), self.rows.shards)
            peaks = ByPerson.join(found).largest[:, 0]
        if site.sandwich:
            sums, loads[2] = sums._replace(meat=site.sandwich.meat[:-1, :-1]), site.sandwich.squares
        else:
            peaks[2] = 0
        return (sums, loads, peaks) if all((np.abs(array) < LARGEST).all() for array in (*sums, loads)) else None


def _whole_sums(design: DesignInfo, method: Method | None, beta: Floats, shard: Shard) -> tuple[BlockSums, SiteSums]:
    _, runs, site = working_sums(design, method, beta, shard)
    return whole(runs), site


def _response(design: DesignInfo, piece: Piece) -> tuple[ResponseSums, float]:
    frame = frame_of(design.model, piece)
    rows = design.rows(frame)
    with np.errstate(over="ignore"):
        return response_sums(design.model.glm, frame, rows), float(rows.prior @ np.exp(design.offset(rows)))


def _column_sums(design: DesignInfo, shard: Shard) -> Floats:
    tiles = shard.tiles(design.tile_rows)
    return sum((design.matrix(rows).transposed_times(rows.prior) for rows, _, _ in tiles), np.zeros(1))


WORK = PooledGlmWork
