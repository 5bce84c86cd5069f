"""The coefficients of a pool's first round. A small member has no fit of its own, so the pool starts as `glm()` does.

Each row's mean is guessed from its own response, and the members take one weighted least-squares step among
themselves. If a row would dominate that step's sums, they are not added up, and every row gets the same mean instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.evidence import Load, SquaredLoad
from smr_client.reducer import Reduced
from smr_client.work.model_rows import ModelRows
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.protocol.fixed_point import LARGEST
from smr_common.refusals import Code, Refusal
from smr_common.statistics.links import LINKS
from smr_common.statistics.scoring import inverse_root

_OWN_SHARE = 0.3  # Of a row's response in its guessed mean. More overshoots for rare outcomes and large counts.
_SAFE = 0.25  # If no row holds this share of a load, members do not vote on it: a stricter one simply refuses.


@dataclass(frozen=True)
class _Guess:
    design: DesignInfo
    mean: float  # The pool's.
    own_share: float

    def working(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the working weights, and the working responses less the link of the pool's mean."""
        glm, centre = self.design.model.glm, self.design.model.glm.link(self.mean)
        if not self.own_share:
            return rows.prior, np.zeros(len(rows))
        with np.errstate(all="ignore"):
            eta = LINKS[glm.link_name].eta(self.mean + self.own_share * (rows.y - self.mean))
            eta = np.where(np.isfinite(eta), eta, centre)
            _, w, r = glm.weights_of_rows(eta, rows.y, rows.weight)
            return w, eta - centre + r / w

    def loads(self, rows: Rows) -> list[Floats]:
        w, z = self.working(rows)
        return [w, np.abs(w * z)]

    def normal_equations(self, shard: Shard) -> Floats:
        """Return X'WX, then X'W times the offset, the working responses and 1."""
        total = np.zeros((self.design.p + 3, self.design.p))
        for rows, _, _ in shard.tiles(self.design.tile_rows):
            matrix, (w, z) = self.design.matrix(rows), self.working(rows)
            total += np.vstack([matrix.gram(w), matrix.transposed_times(w * z), matrix.transposed_times(w)])[:, :-1]
        return total


def first_betas(rows: ModelRows, mean: float, step: Step) -> list[Floats]:
    """Return betas to try in turn: the step's, then ever flatter ones. `mean` is the pool's mean response."""
    design, guess = rows.design, _Guess(rows.design, mean, _OWN_SHARE)
    own = step.once(f"start {rows.tag}", lambda: rows.by_person(guess.loads, 2))
    loads = PoolLoads(f"first loads {rows.tag}", own.totals[:, 0], own.largest[:, 0], for_job=True)
    step.add_along(loads.name, loads.addends)
    rows.leverage(step)
    if not loads.suit_all(step):
        guess = _Guess(design, mean, 0.0)

    def addends() -> Arrays:
        return (sum(rows.executor.map(guess.normal_equations, rows.shards), np.zeros((design.p + 3, design.p))),)

    (sums,) = step.total(f"first step {rows.tag}", addends, for_job=True)
    root, (offset, response, ones) = inverse_root(sums[:-3]), sums[-3:]
    level = (design.model.glm.link(mean) - design.shift[-1]) * ones - offset
    betas = [root @ ((level + share * response) @ root) for share in (1.0, 0.5, 0.0)]
    for beta in betas:
        beta[0] -= design.shift[:-1] @ beta
    return betas


@dataclass(frozen=True)
class PoolLoads:
    """A member's sums of some loads, and the most of each that one of its rows holds. NaN marks an invalid mean."""

    name: str
    own: Floats
    largest: Floats
    for_job: bool

    @classmethod
    def of(cls, name: str, own: Reduced | None, loads: Sequence[str], for_job: bool) -> "PoolLoads":
        shares = own.shares if own else {}
        pairs = [
            (shares[each].total[0], shares[each].largest[0]) if each in shares else (0.0 if own else np.nan, 0.0)
            for each in loads
        ]
        totals, largest = np.transpose(pairs)
        return cls(name, totals, largest, for_job)

    def addends(self) -> Arrays:
        """The second bounds the sum of squares. A vote, so that nobody learns at which member a mean is invalid."""
        valid = bool((self.own < LARGEST).all())
        own = self.own if valid else np.zeros_like(self.own)
        ceiling = np.ldexp(1.0, np.frexp(self.largest)[1]) if valid else np.zeros_like(own)
        ceiling[:3] *= self.for_job
        ceiling[5:] = 0  # Members vote on no later load.
        return own, np.minimum(own * ceiling, LARGEST / 2), *votes([not valid])

    def totals(self, step: Step) -> Floats | None:
        totals, _, invalid = step.total(self.name, self.addends, for_job=self.for_job)
        return None if invalid.any() else totals

    def is_dominated(self, step: Step, place: int) -> bool:
        """Whether any member finds so of one load. They vote only where the bound on its squares leaves that open."""
        totals, squares, _ = step.total(self.name, self.addends, for_job=self.for_job)
        if squares[place] <= min((2 * _SAFE * totals[place]) ** 2, LARGEST / 4):
            return False
        own = [step.rules.dominated(SquaredLoad("", totals[place], self.largest[place]))]
        return bool(step.total(f"{self.name} {place}", partial(votes, own), for_job=self.for_job)[0].any())

    def suit_all(self, step: Step) -> bool:
        """Whether the first two, the weights and the residuals, pass at every member. All members find the same."""
        if (totals := self.totals(step)) is None:
            return False
        dominated = step.rules.dominated(Load("", totals, self.largest))[:2].any()
        if (step.total(self.name, self.addends, for_job=self.for_job)[1] > np.square(_SAFE * totals))[:2].any():
            return not step.total(f"{self.name} dominated", partial(votes, [dominated]), for_job=self.for_job)[0].any()
        if dominated:
            raise Refusal(Code.MAX_ROW_SHARE, detail="A row dominates the sums of the pool's first step.")
        return True
