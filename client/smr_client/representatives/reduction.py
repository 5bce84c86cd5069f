"""One job's rounds at one site. It proposes releases; only the gate lets them out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smr_client.blocks.building import Built
from smr_client.blocks.merging import broken_blocks
from smr_client.blocks.tally import Census, SquaredWeight, Weight, is_finite, loads_in, regroup, weights_of
from smr_client.design.design_info import DesignInfo
from smr_client.design.leverage import largest_leverage
from smr_client.design.people import ByPerson
from smr_client.evidence import Cells, Evidence, Leverage, SquaredLoad
from smr_client.executors import Executor
from smr_client.representatives import centres
from smr_client.representatives.pearson import pearson_stand_ins
from smr_client.representatives.rough_fit import rough_fits
from smr_client.representatives.score_matching import score_matching_representatives
from smr_client.representatives.sums import BlockSums, SiteSums, person_loads, working_sums
from smr_client.rules import Rules
from smr_common.arrays import Bools, Floats, Ints
from smr_common.choices import Method
from smr_common.formula.spelling import spell
from smr_common.protocol.exact_representatives import ExactSums, exact_representatives
from smr_common.protocol.messages import Representatives, Summary, Totals
from smr_common.refusals import Code, Refusal


@dataclass(frozen=True)
class _SumsAt:
    beta: Floats
    tally: BlockSums
    site: SiteSums
    people: ByPerson | None  # The tally's weights and r squared, where rows name their people.
    needs_pearson: bool  # Whether the true Pearson sums must leave, and so obey the rules.

    @property
    def weights(self) -> tuple[Weight, ...]:
        return tuple(
            w for w in weights_of(self.tally, self.people) if self.needs_pearson or not isinstance(w, SquaredWeight)
        )

    def dominated_pearson(self, rules: Rules) -> Bools:
        (squares,) = (w for w in weights_of(self.tally, self.people) if isinstance(w, SquaredWeight))
        return rules.dominated(*loads_in(squares))

    def regrouped(self, groups: Ints) -> "_SumsAt":
        return replace(self, tally=regroup(self.tally, groups), people=self.people and self.people.regrouped(groups))


class Reduction:
    def __init__(self, built: Built, rules: Rules, executor: Executor) -> None:
        self.blocks = built.blocks
        self._built = built
        self._design = built.blocks.design
        self._executor = executor
        found = largest_leverage(
            self._design, self.blocks.shards, built.sample, rules.max_leverage / 4, executor, built.reach
        )
        self._leverage = Leverage(self._design.p, *found)

    def represent(self, beta: Floats | None, rules: Rules) -> tuple[Summary, Evidence]:
        """Make a round's representatives at beta, or in round 1 at the site's own rough fit."""
        method = self._design.model.fit.method
        if method is Method.SMR and beta is None:
            method = Method.MR
        least = rules.for_blocks(self._design.p)
        if beta is None:
            sums = self._sums_at_own_fit(method, rules)
        else:
            if method is Method.SMR and not self.blocks.is_split:
                self.blocks.split_by_sign(beta, lambda: self._sums_at(method, beta).weights, least)
            sums = self._sums_at(method, beta)
        _require_finite(sums.tally, sums.site)
        if beta is not None and sums.needs_pearson and (whole := self._as_one_block(sums)).dominated_pearson(rules)[0]:
            _decline_unless_broken(replace(whole, needs_pearson=False), rules)
        while (groups := self.blocks.merge_once(sums.weights, least)) is not None:
            sums = sums.regrouped(groups)
        tally = self._tellable(sums, self.blocks.census.rows, rules)
        table = self._representatives(method, sums.beta, tally, sums.site)
        summary = Summary(table, _totals(tally, sums.site), self._built.response)
        return summary, self._evidence(self.blocks.census, sums)

    def total(self, beta: Floats, rules: Rules) -> tuple[Totals, Evidence]:
        sums = self._sums_at(None, beta)
        _require_finite(sums.tally, sums.site)
        census, sums = self.blocks.whole_census, self._as_one_block(sums)
        return _totals(self._tellable(sums, census.rows, rules), sums.site), self._evidence(census, sums)

    def _sums_at(self, method: Method | None, beta: Floats) -> _SumsAt:
        tally, site = self.blocks.scan(partial(working_sums, self._design, method, beta))
        by_person = partial(person_loads, self._design, method, beta)
        people = self.blocks.by_person(by_person) if self._design.has_units else None
        return _SumsAt(beta, tally, site, people, self._design.model.glm.family.estimates_dispersion)

    def _tellable(self, sums: _SumsAt, rows: Floats, rules: Rules) -> BlockSums:
        """Return the blocks' sums, with a stand-in for each Pearson sum that may not leave."""
        tally, dominated = sums.tally, sums.dominated_pearson(rules)
        if sums.needs_pearson or not dominated.any():
            return tally
        told = np.where(dominated, rows, tally.pearson.total)
        if tally.moments:
            told = pearson_stand_ins(
                exact_sums(self._design, rows, tally, sums.site), dominated, self._design.layout.intercept
            )
        return replace(tally, pearson=replace(tally.pearson, total=told))

    def _as_one_block(self, sums: _SumsAt) -> _SumsAt:
        return sums.regrouped(np.zeros(len(self.blocks), dtype=np.intp))

    def _sums_at_own_fit(self, method: Method, rules: Rules) -> _SumsAt:
        """A small site's own fit can be extreme where the pooled one is not; a flatter guess then serves."""
        (guesses,) = self._executor.map(partial(rough_fits, self._design), [self._built.sample])
        found: _SumsAt | None = None
        for beta in guesses:
            try:
                found = self._sums_at(method, beta)
            except Refusal as refusal:
                if refusal.reason is not Code.OUT_OF_DOMAIN:
                    raise
            else:
                if not broken_blocks(self.blocks.whole_census, self._as_one_block(found).weights, rules)[0]:
                    break
        if found is None:
            raise Refusal(Code.OUT_OF_DOMAIN)
        return found

    def _representatives(self, method: Method, beta: Floats, tally: BlockSums, site: SiteSums) -> Representatives:
        design, numbers, census = self._design, self.blocks.numbers, self.blocks.census
        if tally.means is None:
            sums = exact_sums(design, census.rows, tally, site)
            return exact_representatives(design.model.glm, design.layout.intercept, beta, numbers, sums)
        match method:
            case Method.SMR:
                return score_matching_representatives(design, beta, numbers, census, tally)
            case Method.MIDPOINT:
                return centres.midpoint_representatives(design, numbers, census, tally.means)
            case Method.MEDIAN:
                return centres.median_representatives(
                    design, numbers, census, tally.means, self.blocks.shards, self._executor
                )
        return centres.mean_representatives(design, numbers, census, tally.means)

    def _evidence(self, census: Census, sums: _SumsAt) -> Evidence:
        sets, response = self._design.cell_sets, spell(self._design.model.fit.formula.response)
        counts = np.split(census.cells, np.cumsum([cells.size for cells in sets], dtype=np.intp), axis=1)
        loads = loads_in(sums.weights, response)
        if sums.site.sandwich:
            people = sums.people and sums.people.regrouped(np.zeros(sums.people.size, dtype=np.intp))
            largest = people.largest[-1, 0] if people else sums.tally.abs_r.largest.values.max() ** 2
            loads.append(SquaredLoad(response, sums.site.sandwich.squares, largest))
        cells = [Cells(cells.name, own) for cells, own in zip(sets, counts[:-1], strict=True)]
        return Evidence(rows=census.people, cells=cells, loads=loads, leverage=self._leverage, records=census.rows)


def _decline_unless_broken(whole: _SumsAt, rules: Rules) -> None:
    """An honest step can overshoot, and this refusal lets the aggregator shorten it. Other breaches are the gate's."""
    if not any(rules.dominated(load)[0] for load in loads_in(whole.weights)):
        raise Refusal(Code.OUT_OF_DOMAIN, detail="One row would dominate the Pearson sum at these coefficients.")


def exact_sums(design: DesignInfo, rows: Floats, tally: BlockSums, site: SiteSums) -> ExactSums:
    assert tally.moments and site.information is not None  # They were summed for this method.
    meat = site.sandwich.meat if site.sandwich else None
    w_x, r_x = tally.moments.w_x, tally.moments.r_x
    return ExactSums(rows, tally.w.total, tally.r, tally.pearson.total, w_x, r_x, site.information, meat, design.shift)


def _totals(tally: BlockSums, site: SiteSums) -> Totals:
    return Totals(float(site.deviance), *(float(sums.sum()) for sums in (tally.pearson.total, tally.r, tally.w.total)))


def _require_finite(tally: BlockSums, site: SiteSums) -> None:
    if not is_finite((tally, site)):
        raise Refusal(Code.OUT_OF_DOMAIN, detail="A sum overflowed at these coefficients.")
