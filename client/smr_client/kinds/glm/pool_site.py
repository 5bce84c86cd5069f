"""A GLM at a member of a pool: its addends to the sums of one block.

The members first add up the loads among themselves, and each checks its own largest row against those totals. Only then
does each send its masked share, from whose total the aggregator makes the representatives.
"""

from collections.abc import Sequence
from dataclasses import replace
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
from smr_client.evidence import Evidence, Load, SquaredLoad
from smr_client.kinds.glm.pool_start import PoolLoads, first_betas
from smr_client.representatives.pearson import pearson_stand_ins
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
from smr_common.protocol.exact_representatives import ExactSums
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.messages import Planned, Represent, Sums, Total
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import ResponseSums

_PEARSON_REVISION = 3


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
            sums, held, peaks = own or (None, np.full(4, np.nan), np.zeros(4))
            added = slice(4 if step.party.revision >= _PEARSON_REVISION else 3)
            loads = PoolLoads(f"loads {number} {rows.tag}", held[added], peaks[added], for_job=question.beta is None)
            if number < len(betas) and loads.suit_all(step):
                break
        if (totals := loads.totals(step)) is None or sums is None:
            raise Refusal(Code.OUT_OF_DOMAIN)
        response = spell(fit.formula.response)
        evidence = rows.evidence(
            step, [Load(response, totals[:2], peaks[:2]), SquaredLoad(response, totals[2:3], peaks[2:3])]
        )
        if step.party.revision < _PEARSON_REVISION:
            # A released member adds up no Pearson sum, and the aggregator's word that there is one must loosen nothing.
            # By Cauchy-Schwarz, the other members' rows hold at least this much.
            weight, residuals = totals[:2] - held[:2]
            least = held[3:] + (residuals**2 / weight if weight > 1e-9 * totals[0] else 0.0)
            evidence = replace(evidence, loads=[*evidence.loads, SquaredLoad(response, least, peaks[3:])])
        else:
            pearson = SquaredLoad(response, totals[3:], peaks[3:])
            step.rules.check(evidence)
            sums, evidence = self._with_pearson(
                question, step, sums, evidence, pearson, loads.is_dominated(step, pearson, 3)
            )
        if isinstance(question, Total):
            return SumsRelease(Sums((sums.totals,)), evidence, "four sums over the pool", part=True)
        return SumsRelease(Sums(sums), evidence, "the sums of the pool's one block", part=True)

    def _with_pearson(
        self, question: Planned, step: Step, sums: RoundSums, evidence: Evidence, pearson: Load, dominated: bool
    ) -> tuple[RoundSums, Evidence]:
        """Do with the pool's Pearson sum as a site does with its own."""
        needed = self._design.model.glm.family.estimates_dispersion
        if dominated and needed and question.round > 1:
            raise Refusal(Code.OUT_OF_DOMAIN, detail="One row would dominate the Pearson sum at these coefficients.")
        if needed or not dominated:
            return sums, replace(evidence, loads=[*evidence.loads, pearson])
        told = np.array([float(self.rows.survey.rows)])
        if isinstance(question, Represent):
            r, w, w_x, r_x, information = step.total(
                f"pair {self.rows.tag}",
                lambda: (sums.totals[2:3], sums.totals[3:], sums.w_x[None], sums.r_x[None], sums.information),
            )
            block = ExactSums(told, w, r, told, w_x, r_x, np.pad(information, (0, 1)), None, self._design.shift)
            told = pearson_stand_ins(block, np.ones(1, dtype=bool), self._design.layout.intercept)
        return sums._replace(
            totals=np.concatenate([sums.totals[:1], step.party.from_one(told), sums.totals[2:]])
        ), evidence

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
            return sums, np.zeros(4), np.zeros(4)
        try:
            visit = partial(_whole_sums, design, Method.SMR_EXACT if in_full else None, beta)
            block, site = reduce(combine, self.rows.executor.map(visit, self.rows.shards))
        except Refusal as refusal:
            if refusal.reason is not Code.OUT_OF_DOMAIN:
                raise
            return None
        sums = sums._replace(totals=np.concatenate([site.deviance[None], block.pearson.total, block.r, block.w.total]))
        if block.moments and site.information is not None:
            sums = sums._replace(
                w_x=block.moments.w_x[0], r_x=block.moments.r_x[0], information=site.information[:-1, :-1]
            )
        loads = np.concatenate([block.w.total, block.abs_r.total, [0.0], block.pearson.total])
        peaks = np.concatenate(
            [block.w.largest.values, block.abs_r.largest.values, [0.0], block.pearson.largest.values]
        )
        peaks[2] = peaks[1] ** 2
        if design.has_units:
            found = self.rows.executor.map(partial(person_loads, design, None, beta, 1), self.rows.shards)
            peaks = ByPerson.join(found).largest[[0, 1, 3, 2], 0]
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
