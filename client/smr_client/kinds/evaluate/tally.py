"""The passes over a site's rows: one for the order of their scores, and one for the sums of each bin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.hashing import Hashes
from smr_client.design.people import ByPerson, join_in_pairs
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.kinds.describe.grid_search import keys_of
from smr_client.kinds.describe.ranks import NumberSummary
from smr_client.reducer import Reduced, Reducer, Runs
from smr_common.arrays import Floats, Ints
from smr_common.refusals import Code, Refusal

# What the members of a pool add up for each bin, in this order: first the sizes of four loads, and then the sums.
LOADS = ("weight", "residual", "squares", "spread")
SUMS = ("rows", "fitted", "outcome", "ranks of non-events", "ranks of events")
_STEPS = 2.0**30  # Equal covariates then give equal scores at every site, whatever its rounding.


@dataclass(frozen=True)
class Scorer:
    design: DesignInfo
    beta: Floats  # Shifted, as the design's matrix is.
    binary: bool

    def scored(self, shard: Shard) -> Iterator[tuple[Rows, Floats, Floats, Floats]]:
        """Yield rows with their fitted means, the means' slopes in eta, and the scores that order them."""
        for rows, _, _ in shard.tiles(self.design.tile_rows):
            with np.errstate(all="ignore"):
                eta = self.design.matrix(rows).times(self.beta)
                mu, slope = self.design.model.glm.mean(eta)
                if mu.max() >= self.design.model.glm.ceiling:
                    raise Refusal(Code.OUT_OF_DOMAIN, detail="A fitted mean is absurdly large.")
                yield rows, mu, slope, np.nan_to_num(np.round(eta * _STEPS) / _STEPS if self.binary else mu)

    def summary(self, shard: Shard) -> NumberSummary:
        scores = np.concatenate([score for *_, score in self.scored(shard)])
        return NumberSummary.of(scores, shard.stored.load().units)


@dataclass(frozen=True)
class Ruler:
    """The party's leaves of the score."""

    first: Hashes
    bins: Ints
    ranks: Floats  # The middle of each, as a share of the rows.
    median: float


@dataclass(frozen=True)
class BinTotals:
    sums: Reduced
    classes: ByPerson  # The groups are 2 * bin for non-events, and one more for events.
    people: ByPerson

    @classmethod
    def join(cls, parts: Sequence["BinTotals"], bins: int) -> "BinTotals":
        return cls(
            Reduced.join(part.sums for part in parts),
            ByPerson.join((part.classes for part in parts), 0, 2 * bins),
            ByPerson.join((part.people for part in parts), 0, bins),
        )

    def regrouped(self, targets: Ints) -> "BinTotals":
        paired = (2 * targets[:, None] + np.arange(2)).ravel()
        return BinTotals(self.sums.regrouped(targets), self.classes.regrouped(paired), self.people.regrouped(targets))

    def addends(self) -> Floats:
        """Return (LOADS and SUMS, bins)."""
        found = {**self.sums.by_block, **{name: own.total for name, own in self.sums.shares.items() if name in LOADS}}
        return np.array([found.get(name, np.zeros(self.people.size)) for name in (*LOADS, *SUMS)])


def tally_shard(scorer: Scorer, ruler: Ruler, shard: Shard) -> BinTotals:
    size = int(ruler.bins[-1]) + 1
    parts = (_tally(scorer.binary, ruler, size, *scored) for scored in scorer.scored(shard))
    return join_in_pairs(parts, lambda one, other: BinTotals.join([one, other], size))


@np.errstate(all="ignore")
def _tally(binary: bool, ruler: Ruler, size: int, rows: Rows, mu: Floats, slope: Floats, score: Floats) -> BinTotals:
    leaves = (ruler.first.searchsorted(keys_of(score), "right") - 1).clip(min=0)
    order = np.argsort(ruler.bins[leaves].astype(np.int16), kind="stable")
    rows, mu, leaves = rows.take(order), mu[order], leaves[order]
    bins, w, y = ruler.bins[leaves], rows.prior, rows.y
    starts = np.flatnonzero(np.diff(bins, prepend=-1))
    sums = Reducer(rows.units, runs=Runs(starts, bins[starts], size))
    sums.watch("weight", w)
    sums.watch("residual", residuals := w * (y - mu))
    sums.count_by_block("rows", np.ones(len(y)))
    if binary:  # The squares are for each trial. Coefficients so steep that only one row is in doubt would tell of it.
        sums.add("all squares", squares := w * (y * (1 - mu) ** 2 + (1 - y) * mu**2))  # No bin's leave.
        sums.count_by_block("squares", squares)
        sums.add("slope", w * slope[order])
        for name, values in (
            ("outcome", y),
            (SUMS[3], ruler.ranks[leaves] * (1 - y)),
            (SUMS[4], ruler.ranks[leaves] * y),
        ):
            sums.count_by_block(name, w * values)
    else:
        sums.add_by_block("squares", residuals * (y - mu))
        sums.add_by_block("outcome", residuals)
        sums.watch("spread", w * (mu - ruler.median))
    sums.count_by_block("fitted", w * mu)
    members = [np.flatnonzero((y < 1) & binary), np.flatnonzero((y > 0) & binary)]
    groups = np.concatenate([2 * bins[own] + event for event, own in enumerate(members)])
    units = None if rows.units is None else rows.units[np.concatenate(members)]
    classes = ByPerson.of(units, (), groups, 2 * size)
    return BinTotals(Reduced.join([sums.done()]), classes, ByPerson.of(rows.units, (), bins, size))
