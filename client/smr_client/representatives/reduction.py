"""One job's rounds at one site. It proposes releases; only the gate lets them out."""

from functools import partial

import numpy as np

from smr_client.blocks.building import Built
from smr_client.blocks.tally import Tally
from smr_client.design.leverage import largest_leverage
from smr_client.disclosure.rules import Grounds, Rules
from smr_client.executors import Executor
from smr_client.representatives import centres
from smr_client.representatives.exact import exact_representatives
from smr_client.representatives.rough_fit import rough_fits
from smr_client.representatives.score_matching import score_matching_representatives
from smr_client.representatives.sums import working_sums
from smr_common.arrays import Floats
from smr_common.choices import Method
from smr_common.formula.spelling import spell
from smr_common.protocol.messages import Representatives, Summary, Totals
from smr_common.refusals import Code, Refusal

_Weighed = tuple[Floats, Tally, dict[str, Floats]]


class Reduction:
    def __init__(self, built: Built, rules: Rules, executor: Executor) -> None:
        self.blocks = built.blocks
        self._built = built
        self._design = built.blocks.design
        self._executor = executor
        self._leverage = largest_leverage(
            self._design, self.blocks.shards, built.sample, rules.max_leverage / 4, executor
        )

    def represent(self, beta: Floats | None, rules: Rules) -> tuple[Summary, Grounds]:
        """Make a round's representatives at beta, or in round 1 at the site's own rough fit."""
        method = self._design.model.fit.method
        if method is Method.SMR and beta is None:
            method = Method.MR
        if beta is None:
            beta, tally, site = self._sums_at_own_fit(method, rules)
        else:
            visit = partial(working_sums, self._design, method, beta)
            if method is Method.SMR and not self.blocks.is_split:
                self.blocks.split_by_sign(beta, visit, rules)
            tally, site = self.blocks.scan(visit)
        _require_finite(tally, site)
        tally = self.blocks.enforce(tally, rules)
        summary = Summary(self._representatives(method, beta, tally, site), _totals(tally, site), self._built.response)
        return summary, self._grounds(tally, site)

    def total(self, beta: Floats) -> tuple[Totals, Grounds]:
        tally, site = self.blocks.scan(partial(working_sums, self._design, None, beta))
        _require_finite(tally, site)
        return _totals(tally, site), self._grounds((self.blocks.census | tally).whole(), site)

    def _sums_at_own_fit(self, method: Method, rules: Rules) -> _Weighed:
        """A small site's own fit can be extreme where the pooled one is not; a flatter guess then serves."""
        (guesses,) = self._executor.map(partial(rough_fits, self._design), [self._built.sample])
        found: _Weighed | None = None
        for beta in guesses:
            try:
                found = (beta, *self.blocks.scan(partial(working_sums, self._design, method, beta)))
            except Refusal as refusal:
                if refusal.reason is not Code.OUT_OF_DOMAIN:
                    raise
            else:
                if not rules.broken((self.blocks.census | found[1]).whole())[0]:
                    break
        if found is None:
            raise Refusal(Code.OUT_OF_DOMAIN)
        return found

    def _representatives(self, method: Method, beta: Floats, tally: Tally, site: dict[str, Floats]) -> Representatives:
        design, numbers = self._design, self.blocks.numbers
        match method:
            case Method.SMR_EXACT:
                return exact_representatives(design, beta, numbers, tally, site)
            case Method.SMR:
                return score_matching_representatives(design, beta, numbers, tally)
            case Method.MR:
                return centres.mean_representatives(design, numbers, tally)
            case Method.MIDPOINT:
                return centres.midpoint_representatives(design, numbers, tally)
            case Method.MEDIAN:
                return centres.median_representatives(design, numbers, tally, self.blocks.shards, self._executor)

    def _grounds(self, tally: Tally, site: dict[str, Floats]) -> Grounds:
        design = self._design
        return Grounds(
            tally=tally,
            cell_names=[cells.name for cells in design.cell_sets for _ in range(cells.size)],
            response=spell(design.model.fit.formula.response),
            parameters=design.p,
            leverage=self._leverage[0],
            leverage_term=self._leverage[1],
            sandwich_share=float(tally.peaks["|r|"].max() ** 2 / site["r^2"]) if site.get("r^2") else 0.0,
        )


def _totals(tally: Tally, site: dict[str, Floats]) -> Totals:
    return Totals(float(site["deviance"]), *(float(tally.sums[name].sum()) for name in ("pearson", "r", "w")))


def _require_finite(tally: Tally, site: dict[str, Floats]) -> None:
    if not all(np.isfinite(array).all() for array in (*tally.sums.values(), *site.values())):
        raise Refusal(Code.OUT_OF_DOMAIN, detail="A sum overflowed at these coefficients.")
