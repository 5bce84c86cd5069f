"""One job's rounds at one site. It proposes releases; only the gate lets them out."""

from functools import cached_property, partial

import numpy as np

from smr_client.blocks.building import Built
from smr_client.blocks.census import Census
from smr_client.blocks.merging import broken_blocks
from smr_client.design.design_info import DesignInfo
from smr_client.design.leverage import largest_leverage
from smr_client.evidence import Cells, Evidence, Leverage, Load, SquaredLoad
from smr_client.executors import Executor
from smr_client.reducer import Reduced, Vouched
from smr_client.representatives import centres
from smr_client.representatives.pearson import pearson_stand_ins
from smr_client.representatives.rough_fit import rough_fits
from smr_client.representatives.score_matching import score_matching_representatives
from smr_client.representatives.sums import null_deviance, working_sums
from smr_client.rules import Rules
from smr_common.arrays import Floats
from smr_common.choices import Method
from smr_common.formula.spelling import spell
from smr_common.protocol.exact_representatives import ExactSums, exact_representatives
from smr_common.protocol.messages import Representatives, Summary, Totals
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import ResponseSums


class Reduction:
    def __init__(self, built: Built, rules: Rules, executor: Executor) -> None:
        self.blocks = built.blocks
        self._built = built
        self._design = built.blocks.design
        self._executor = executor
        self._label = spell(self._design.model.fit.formula.response)
        self._needs_pearson = self._design.model.glm.family.estimates_dispersion
        found = largest_leverage(
            self._design, self.blocks.shards, built.sample, rules.max_leverage / 4, executor, built.reach
        )
        self._leverage = Leverage(self._design.p, *found)

    def represent(self, beta: Floats | None, rules: Rules) -> tuple[Vouched, Evidence]:
        """Make a round's representatives at beta, or in round 1 at the site's own rough fit."""
        method = self._design.model.fit.method
        if method is Method.SMR and beta is None:
            method = Method.MR
        least = rules.for_blocks(self._design.p)
        if beta is None:
            beta, sums = self._sums_at_own_fit(method, rules)
        else:
            if method is Method.SMR and not self.blocks.is_split:
                self.blocks.split_by_sign(beta, partial(self._block_loads_at, method, beta), least)
            sums = self._sums_at(method, beta)
            # An honest step can overshoot, and this refusal lets the aggregator shorten it. Others are the gate's.
            broken = [load for load in self._whole_loads(sums) if rules.dominated(load)[0]]
            if broken and all(isinstance(load, SquaredLoad) for load in broken):
                raise Refusal(Code.OUT_OF_DOMAIN, detail="One row would dominate a sum at these coefficients.")
        while (groups := self.blocks.merge_once(self._block_loads(sums), least)) is not None:
            sums = sums.regrouped(groups)
        sums = self._tellable(sums, self.blocks.census.rows, rules) | self._response
        return sums.vouch(partial(self._summary, method, beta), self._label), self._evidence(self.blocks.census)

    def total(self, beta: Floats, rules: Rules) -> tuple[Vouched, Evidence]:
        census = self.blocks.whole_census
        sums = self._tellable(self._as_one_block(self._sums_at(None, beta)), census.rows, rules)
        return sums.vouch(totals_of, self._label), self._evidence(census)

    @cached_property
    def _response(self) -> Reduced:
        found = self._built.response
        (top,), (minus_bottom,) = found.highest.values()  # Rounding must not give a constant response a deviance.
        mean = top if top == -minus_bottom else found.sums["response"][0] / found.sums["weight"][0]
        if self._is_plainly_binary and (top, minus_bottom) == (
            1,
            0,
        ):  # The two classes, which the rules count, say it all.
            counts = np.append(found.sums["weight"] - found.sums["response"], found.sums["response"])
            terms = self._design.model.glm.deviances(np.arange(2.0), np.full(2, mean), counts, in_batches=False)
            found = found.with_groups("null deviance", np.full(2, -1), terms)
        else:
            found |= null_deviance(self._design, self.blocks.shards, self._executor, mean)
        return found.derived(lambda _: {"mean": np.array([mean])})

    @property
    def _is_plainly_binary(self) -> bool:
        design, fit = self._design, self._design.model.fit
        has_two_values = any(cells.factor is None and cells.number is None for cells in design.cell_sets)
        return has_two_values and not (fit.weights or fit.has_trials or design.has_units)

    def _sums_at(self, method: Method | None, beta: Floats) -> Reduced:
        sums = working_sums(self._design, self.blocks.shards, self._executor, method, beta, len(self.blocks))
        if not sums.is_finite:
            raise Refusal(Code.OUT_OF_DOMAIN, detail="A sum overflowed at these coefficients.")
        return sums

    def _loads(self, sums: Reduced) -> dict[str, Load]:
        """Only a family that estimates its dispersion must send its true Pearson sums."""
        return {name: load for name, load in sums.loads("").items() if self._needs_pearson or name != "pearson"}

    def _block_loads(self, sums: Reduced) -> list[Load]:
        return [load for name, load in self._loads(sums).items() if name in sums.by_block]

    def _block_loads_at(self, method: Method, beta: Floats) -> list[Load]:
        return self._block_loads(self._sums_at(method, beta))

    def _whole_loads(self, sums: Reduced) -> list[Load]:
        return [load for name, load in self._loads(self._as_one_block(sums)).items() if name != "meat"]

    def _tellable(self, sums: Reduced, rows: Floats, rules: Rules) -> Reduced:
        """Return the blocks' sums, with a stand-in for each Pearson sum that may not leave."""
        dominated = rules.dominated(sums.loads("")["pearson"])
        if self._needs_pearson or not dominated.any():
            return sums
        told = np.where(dominated, rows, sums.by_block["pearson"])
        if "w_x" in sums.by_block:
            told = pearson_stand_ins(exact_sums(self._design, rows, sums), dominated, self._design.layout.intercept)
        return sums.standing_in("pearson", told, ~dominated)

    def _as_one_block(self, sums: Reduced) -> Reduced:
        return sums.regrouped(np.zeros(len(self.blocks), dtype=np.intp))

    def _sums_at_own_fit(self, method: Method, rules: Rules) -> tuple[Floats, Reduced]:
        """A small site's own fit can be extreme where the pooled one is not; a flatter guess then serves."""
        (guesses,) = self._executor.map(partial(rough_fits, self._design), [self._built.sample])
        found = None
        for beta in guesses:
            try:
                found = beta, self._sums_at(method, beta)
            except Refusal as refusal:
                if refusal.reason is not Code.OUT_OF_DOMAIN:
                    raise
            else:
                if not broken_blocks(self.blocks.whole_census, self._whole_loads(found[1]), rules)[0]:
                    break
        if found is None:
            raise Refusal(Code.OUT_OF_DOMAIN)
        return found

    def _summary(self, method: Method, beta: Floats, sums: Reduced) -> Summary:
        response = (float(sums.sums[name][0]) for name in ("weight", "mean", "null deviance", "likelihood_constant"))
        return Summary(self._representatives(method, beta, sums), totals_of(sums), ResponseSums(*response))

    def _representatives(self, method: Method, beta: Floats, sums: Reduced) -> Representatives:
        design, numbers, census = self._design, self.blocks.numbers, self.blocks.census
        match method:
            case Method.SMR_EXACT:
                exact = exact_sums(design, census.rows, sums)
                return exact_representatives(design.model.glm, design.layout.intercept, beta, numbers, exact)
            case Method.SMR:
                return score_matching_representatives(design, beta, numbers, census, sums)
            case Method.MIDPOINT:
                return centres.midpoint_representatives(design, numbers, census, sums)
            case Method.MEDIAN:
                return centres.median_representatives(design, numbers, census, sums, self.blocks.shards, self._executor)
        return centres.mean_representatives(design, numbers, census, sums)

    def _evidence(self, census: Census) -> Evidence:
        sets = self._design.cell_sets
        counts = np.split(census.cells, np.cumsum([cells.size for cells in sets], dtype=np.intp), axis=1)
        cells = [Cells(cells.name, own) for cells, own in zip(sets, counts[:-1], strict=True)]
        return Evidence(rows=census.people, cells=cells, loads=(), leverage=self._leverage, records=census.rows)


def exact_sums(design: DesignInfo, rows: Floats, sums: Reduced) -> ExactSums:
    w, r, pearson, w_x, r_x = (sums.by_block[name] for name in ("w", "r", "pearson", "w_x", "r_x"))
    return ExactSums(rows, w, r, pearson, w_x, r_x, sums.sums["information"], sums.sums.get("meat"), design.shift)


def totals_of(sums: Reduced) -> Totals:
    return Totals(
        float(sums.sums["deviance"][0]), *(float(sums.by_block[name].sum()) for name in ("pearson", "r", "w"))
    )
