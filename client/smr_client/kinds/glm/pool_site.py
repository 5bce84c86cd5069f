"""A GLM at a member of a pool: its addends to the sums of one block.

The members first add up the loads among themselves, and each checks its own largest row against those totals. Only then
does each send its masked share, from whose total the aggregator makes the representatives.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.blocks.building import response_sums
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import frame_of
from smr_client.design.pieces import Piece
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.kinds.glm.pool_start import PoolLoads, first_betas
from smr_client.reducer import Reduced
from smr_client.representatives.pearson import pearson_stand_ins
from smr_client.representatives.sums import null_deviance, working_sums
from smr_client.work.base import bad_request
from smr_client.work.model_rows import ModelRows
from smr_client.work.model_work import ModelWork
from smr_client.work.party_sums import as_answer, unadded
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.choices import Method
from smr_common.formula.spelling import spell
from smr_common.kinds.glm.releases import RoundSums
from smr_common.kinds.registry import form_of
from smr_common.protocol.exact_representatives import ExactSums
from smr_common.protocol.messages import Planned, Represent, Summary, Sums, Total, Totals
from smr_common.refusals import Code, Refusal

# The members add up these loads, in this order. A member of release 0.2.0 knows the first three.
_LOADS = ("w", "r", "meat", "pearson", "deviance", "weight", "response", "likelihood_constant", "null deviance")
_OLDER_LOADS = 3


class PooledGlmWork(ModelWork):
    counts_people = True
    _member: "OneBlock | None" = None

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        return [self.answer(Represent(plan, 1, None), step)] if plan else []

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Represent | Total) or (question.beta is None) != (question.round == 1):
            raise bad_request(f"Round {question.round} is out of turn.")
        rows = self.rows(step, question.plan)
        if self._member is None or self._member.rows is not rows:
            self._member = OneBlock(rows)
        return self._member.release(question, step)


class OneBlock:
    """A party's rows as one block. A site alone makes the representatives of its sums itself."""

    def __init__(self, rows: ModelRows) -> None:
        self.rows, self._design = rows, rows.design
        self._response = Reduced.join(rows.executor.map(partial(_response, rows.design), rows.pieces))

    def release(self, question: Represent | Total, step: Step) -> Release:
        rows, party = self.rows, step.party
        step.add_along("response", self._response_addends)
        rows.means(step)
        betas = first_betas(rows, self._mean(step), step) if question.beta is None else [question.beta]
        if len(betas[0]) != self._design.p:
            raise bad_request("The request has the wrong number of coefficients.")
        rows.leverage(step)
        names = _LOADS[: _OLDER_LOADS if party.has_older_member else None]
        for number, beta in enumerate(betas, 1):
            own = step.once(f"sums {number} {rows.tag}", partial(self._own_sums, question, beta, step))
            loads = PoolLoads.of(f"loads {number} {rows.tag}", own, names, for_job=question.beta is None)
            if number < len(betas) and loads.suit_all(step):
                break
        if (added := loads.totals(step)) is None or own is None:
            raise Refusal(Code.OUT_OF_DOMAIN)
        totals = unadded(step, own) | dict(zip(names, added[:, None], strict=True))
        label, evidence = spell(self._design.model.fit.formula.response), rows.evidence(step)
        if not party.has_older_member:
            step.rules.check(replace(evidence, loads=[*own.loads(label, totals).values()][:2]))
            own = self._tellable(question, step, own, loads)
        elif "pearson" in own.shares:
            # The aggregator's word that there is such a member must loosen nothing. By Cauchy-Schwarz, the other
            # members' rows hold at least this much.
            weight, residuals = added[:2] - loads.own[:2]
            totals["pearson"] = own.shares["pearson"].total + (residuals**2 / weight if weight > 1e-9 * added[0] else 0)
        sums = own.vouch(partial(self._message, question, beta, step), label, totals)
        whose = "pool" if party.pooled else "site"
        what = f"four sums over the {whose}" if isinstance(question, Total) else f"the sums of the {whose}'s one block"
        return SumsRelease(sums, replace(evidence, records=np.array([float(rows.survey.rows)])), what, part=True)

    def _message(self, question: Planned, beta: Floats, step: Step, own: Reduced) -> Summary | Totals | Sums:
        return as_answer(step, form_of(self._design.model.fit, question), self._addends(question, beta, step, own))

    def _tellable(self, question: Planned, step: Step, own: Reduced, loads: PoolLoads) -> Reduced:
        """Do with the pool's Pearson sum and deviance as a site does with its own."""
        needed = self._design.model.glm.family.estimates_dispersion
        pearson, deviance = (loads.is_dominated(step, _LOADS.index(name)) for name in ("pearson", "deviance"))
        if (deviance or (pearson and needed)) and question.round > 1:
            raise Refusal(Code.OUT_OF_DOMAIN, detail="One row would dominate a sum at these coefficients.")
        if needed or not pearson:
            return own
        told = np.array([float(self.rows.survey.rows)])
        if isinstance(question, Represent):
            sums = self._round_sums(own)
            r, w, w_x, r_x, information = step.total(
                f"pair {self.rows.tag}",
                lambda: (sums.totals[2:3], sums.totals[3:], sums.w_x[None], sums.r_x[None], sums.information),
            )
            block = ExactSums(told, w, r, told, w_x, r_x, np.pad(information, (0, 1)), None, self._design.shift)
            told = pearson_stand_ins(block, np.ones(1, dtype=bool), self._design.layout.intercept)
        return own.standing_in("pearson", step.party.from_one(told), np.zeros(1, dtype=bool))

    def _response_addends(self) -> Arrays:
        return (np.concatenate([self._response.sums.get(name, [0.0]) for name in ("weight", "response")]),)

    def _mean(self, step: Step) -> float:
        weight, total = step.total("response", self._response_addends, for_job=True)[0]
        return float(total / weight)

    def _own_sums(self, question: Planned, beta: Floats, step: Step) -> Reduced | None:
        """Return None if some row has no valid mean."""
        at, is_round = (self._design, self.rows.shards, self.rows.executor), isinstance(question, Represent)
        try:
            own = working_sums(*at, Method.SMR_EXACT if is_round else None, beta)
        except Refusal as refusal:
            if refusal.reason is not Code.OUT_OF_DOMAIN:
                raise
            return None
        if self.rows.shards and "null deviance" not in self._response.sums:
            self._response |= null_deviance(*at, self._mean(step))
        own = own | self._response if is_round else own
        return own if own.in_range else None

    def _round_sums(self, own: Reduced) -> RoundSums:
        """Return this member's own sums, and zeros for what every member knows."""
        design, found = self._design, {**own.sums, **own.by_block}
        zeros = RoundSums(*form_of(design.model.fit, Represent(design.plan, 1, None)).zeros())

        def joined(*names: str) -> Floats:
            return np.concatenate([found.get(name, [0.0]) for name in names])

        return zeros._replace(
            totals=joined("deviance", "pearson", "r", "w"),
            response=joined("weight", "mean", "null deviance", "likelihood_constant"),
            **{name: found[name][0] for name in ("w_x", "r_x") if name in found},
            **{name: found[name][:-1, :-1] for name in ("information", "meat") if name in found},
        )

    def _addends(self, question: Planned, beta: Floats, step: Step, own: Reduced) -> Sums:
        sums, once = self._round_sums(own), step.party.from_one
        if isinstance(question, Total):
            return Sums((sums.totals,))
        response = sums.response + once(np.array([0, self._mean(step), 0, 0]))
        rows, shift = np.array(float(self.rows.survey.rows)), self._design.shift
        return Sums(sums._replace(response=response, rows=once(rows), shift=once(shift), beta=once(beta)))


def _response(design: DesignInfo, piece: Piece) -> Reduced:
    frame = frame_of(design.model, piece)
    return response_sums(design.model.glm, frame, design.rows(frame))
