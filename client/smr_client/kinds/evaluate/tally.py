"""The passes over a site's rows: one for the order of their scores, and one for the sums of each bin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.hashing import Hashes
from smr_client.design.people import ByPerson, join_in_pairs
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.kinds.describe.grid_search import keys_of
from smr_client.kinds.describe.ranks import NumberSummary
from smr_common.arrays import Floats, Ints

_STEPS = 2.0**30  # Equal covariates then give equal scores at every site, whatever its rounding.


class Sum(IntEnum):
    """What is added up for each row. The first four are loads."""

    WEIGHT = 0
    ABSOLUTE_RESIDUAL = 1
    SQUARED_RESIDUAL = 2
    ABSOLUTE_FITTED = 3  # About the party's median.
    ROWS = 4
    FITTED = 5
    OUTCOME = 6
    RANK_OF_NON_EVENTS = 7
    RANK_OF_EVENTS = 8


@dataclass(frozen=True)
class Scorer:
    design: DesignInfo
    beta: Floats  # Shifted, as the design's matrix is.
    binary: bool

    def scored(self, shard: Shard) -> Iterator[tuple[Rows, Floats, Floats]]:
        """Yield rows with their fitted means, and the scores that order them."""
        for rows, _, _ in shard.tiles(self.design.tile_rows):
            with np.errstate(all="ignore"):
                eta = self.design.matrix(rows).times(self.beta)
                mu = self.design.model.glm.mean(eta)[0]
                yield rows, mu, np.nan_to_num(np.round(eta * _STEPS) / _STEPS if self.binary else mu)

    def summary(self, shard: Shard) -> NumberSummary:
        scores = np.concatenate([score for _, _, score in self.scored(shard)])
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
    sums: ByPerson  # One load for each `Sum`.
    classes: ByPerson  # The groups are 2 * bin for non-events, and one more for events.

    @classmethod
    def join(cls, parts: Sequence["BinTotals"], bins: int) -> "BinTotals":
        sums = ByPerson.join((part.sums for part in parts), len(Sum), bins)
        return cls(sums, ByPerson.join((part.classes for part in parts), 0, 2 * bins))

    def regrouped(self, targets: Ints) -> "BinTotals":
        paired = (2 * targets[:, None] + np.arange(2)).ravel()
        return BinTotals(self.sums.regrouped(targets), self.classes.regrouped(paired))


def tally_shard(scorer: Scorer, ruler: Ruler, shard: Shard) -> BinTotals:
    size = int(ruler.bins[-1]) + 1
    parts = (_tally(scorer.binary, ruler, size, *scored) for scored in scorer.scored(shard))
    return join_in_pairs(parts, lambda one, other: BinTotals.join([one, other], size))


def _tally(binary: bool, ruler: Ruler, size: int, rows: Rows, mu: Floats, score: Floats) -> BinTotals:
    leaves = (ruler.first.searchsorted(keys_of(score), "right") - 1).clip(min=0)
    bins, w, y = ruler.bins[leaves], rows.prior, rows.y
    ranks, nothing = w * ruler.ranks[leaves], np.zeros(len(y))
    with np.errstate(all="ignore"):
        squares = y * (1 - mu) ** 2 + (1 - y) * mu**2 if binary else (y - mu) ** 2  # For each trial.
        loads = [w, w * np.abs(y - mu), w * squares, nothing if binary else w * np.abs(mu - ruler.median)]
        outcome = [w * y, ranks * (1 - y), ranks * y] if binary else [w * (y - mu), nothing, nothing]
        sums = ByPerson.of(rows.units, [*loads, nothing + 1, w * mu, *outcome], bins, size)
    members = [np.flatnonzero((y < 1) & binary), np.flatnonzero((y > 0) & binary)]
    groups = np.concatenate([2 * bins[own] + event for event, own in enumerate(members)])
    units = None if rows.units is None else rows.units[np.concatenate(members)]
    return BinTotals(sums, ByPerson.of(units, (), groups, 2 * size))
