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
from smr_client.kinds.glm.pool_start import PoolLoads, first_betas
from smr_client.representatives.sums import BlockSums, SiteSums, person_loads, working_sums
from smr_client.work.base import bad_request
from smr_client.work.model_rows import ModelRows
from smr_client.work.model_work import ModelWork
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.choices import Method
from smr_common.formula.spelling import spell
from smr_common.kinds.glm.releases import RoundSums
from smr_common.kinds.registry import form_of
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.messages import Planned, Represent, Sums, Total
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import ResponseSums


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
        self._responses = list(rows.executor.map(partial(_response, rows.design), rows.pieces))

    def release(self, question: Represent | Total, step: Step) -> Release:
        rows, fit = self.rows, self._design.model.fit
        step.add_along("response", self._response_addends)
        rows.means(step)
        betas = first_betas(rows, self._mean(step), step) if question.beta is None else [question.beta]
        if len(betas[0]) != self._design.p:
            raise bad_request("The request has the wrong number of coefficients.")
        rows.leverage(step)
        for number, beta in enumerate(betas, 1):
            own = step.once(
                f"sums {number} {rows.tag}", partial(self._own_sums, beta, isinstance(question, Represent), step)
            )
            sums, held, peaks = own or (None, np.full(3, np.nan), np.zeros(3))
            loads = PoolLoads(f"loads {number} {rows.tag}", held, peaks, for_job=question.beta is None)
            if number < len(betas) and loads.suit_all(step):
                break
        if (totals := loads.totals(step)) is None or sums is None:
            raise Refusal(Code.OUT_OF_DOMAIN)
        response = spell(fit.formula.response)
        evidence = rows.evidence(
            step, [Load(response, totals[:2], peaks[:2]), SquaredLoad(response, totals[2:], peaks[2:])]
        )
        if isinstance(question, Total):
            return SumsRelease(Sums((sums.totals,)), evidence, "four sums over the pool", part=True)
        return SumsRelease(Sums(sums), evidence, "the sums of the pool's one block", part=True)

    def _response_addends(self) -> Arrays:
        return (np.reshape([(sums.weight, sums.weight * sums.mean) for sums in self._responses], (-1, 2)).sum(axis=0),)

    def _mean(self, step: Step) -> float:
        weight, total = step.total("response", self._response_addends, for_job=True)[0]
        return float(total / weight)

    def _own_sums(self, beta: Floats, in_full: bool, step: Step) -> tuple[RoundSums, Floats, Floats] | None:
        """Return the addends, and the loads with their largest; or None if some row has no valid mean."""
        design, glm, party = self._design, self._design.model.glm, step.party
        zeros = RoundSums(*form_of(design.model.fit, Represent(design.plan, 1, None)).zeros())
        mean = self._mean(step)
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


def _response(design: DesignInfo, piece: Piece) -> ResponseSums:
    frame = frame_of(design.model, piece)
    return response_sums(design.model.glm, frame, design.rows(frame))
