"""Add up the rows' terms of a likelihood with several linear predictors, and find the evidence in the same pass.

A model gives only numbers for each row, and never forms a sum itself. Every number that is added up here is also a
load, so the rules see the most that one person holds of each released sum. A load that multiplies the design may not
pass `max_row_share`. One that stays a single number, or is a square, may reach `max_leverage`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement
from operator import add

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.matrix import Matrix
from smr_client.design.people import ByPerson
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.evidence import Load, SquaredLoad
from smr_client.work.groups import GroupedTile, TileSums
from smr_client.work.model_rows import ModelRows
from smr_common.arrays import Bools, Floats
from smr_common.protocol.category_sums import Predictors


@dataclass(frozen=True)
class RowTerms:
    """Arrays over a tile's rows, each times the prior weight. The sloped predictors come first."""

    log_likelihood: Floats
    scores: Floats  # (predictors, rows)
    information: Mapping[tuple[int, int], Floats]  # By pairs of predictors i <= j. Any other pair is 0.
    implied: Sequence[Floats] = ()  # Weights that a sum of the released ones would give, as for a reference level.

    def squared(self) -> "RowTerms":
        """Return the terms of a sandwich's middle."""
        pairs = combinations_with_replacement(range(len(self.scores)), 2)
        products = {(i, j): self.scores[i] * self.scores[j] for i, j in pairs}
        return RowTerms(0 * self.log_likelihood, 0 * self.scores, products)


TermsOfRows = Callable[[Matrix, Rows], RowTerms]  # At module level, or a partial of such.


@dataclass(frozen=True)
class Reduced:
    log_likelihood: float
    score: Floats
    information: Floats
    people: ByPerson
    strict: Bools  # For each load: whether `max_row_share` binds on it.

    def __add__(self, other: "Reduced") -> "Reduced":
        sums = (
            self.log_likelihood + other.log_likelihood,
            self.score + other.score,
            self.information + other.information,
        )
        return Reduced(*sums, ByPerson.join([self.people, other.people]), self.strict)

    def loads(self, name: str, totals: Floats, squares: bool = False) -> list[Load]:
        """`totals` are the party's, of `people.totals`."""
        largest, strict = self.people.largest[:, 0], self.strict & (not squares)
        return [Load(name, totals[strict], largest[strict]), SquaredLoad(name, totals[~strict], largest[~strict])]


def reduce_rows(rows: ModelRows, predictors: Predictors, terms: TermsOfRows) -> Reduced:
    """A member without rows gets zeros, from one row without weight."""
    design = rows.design
    parts = list(rows.executor.map(partial(_of_shard, design, predictors, terms), rows.shards))
    return reduce(add, parts) if parts else _of_tile(design, predictors, terms, design.blank_rows(1))


def _of_shard(design: DesignInfo, predictors: Predictors, terms: TermsOfRows, shard: Shard) -> Reduced:
    return reduce(add, (_of_tile(design, predictors, terms, rows) for rows, _, _ in shard.tiles(design.tile_rows)))


@np.errstate(all="ignore")
def _of_tile(design: DesignInfo, predictors: Predictors, terms: TermsOfRows, rows: Rows) -> Reduced:
    matrix, p, sloped = design.matrix(rows), predictors.p, predictors.sloped
    found = terms(matrix, rows)

    def place(predictor: int) -> slice:
        start = predictor * p if predictor < sloped else sloped * p + predictor - sloped
        return slice(start, start + (p if predictor < sloped else 1))

    def summed(predictor: int, weights: Floats) -> Floats:
        return matrix.transposed_times(weights)[:-1] if predictor < sloped else weights.sum(keepdims=True)

    score = np.concatenate([summed(i, weights) for i, weights in enumerate(found.scores)])
    information = np.zeros((len(score), len(score)))
    for (i, j), weights in found.information.items():
        block = matrix.signed_gram(weights)[:-1, :-1] if j < sloped else summed(i, weights)[:, None]
        information[place(i), place(j)], information[place(j), place(i)] = block, block.T
    loads = [found.log_likelihood, *found.scores, *found.information.values(), *found.implied]
    strict = [False, *(i < sloped for i in range(len(found.scores))), *(i < sloped for i, _ in found.information)]
    people, kept = ByPerson.of(rows.units, [*map(np.abs, loads)]), predictors.kept
    sums = float(found.log_likelihood.sum()), score[kept], information[kept, kept]
    return Reduced(*sums, people, np.array(strict + [True] * len(found.implied)))


def group_scores(predictors: Predictors, terms: TermsOfRows, tile: GroupedTile) -> TileSums:
    """Return each group's score, as `scan` wants it."""
    scores = terms(tile.matrix, tile.rows).scores
    parts = [tile.design_totals(*scores[: predictors.sloped])]
    parts += [tile.totals(*scores[predictors.sloped :])] if predictors.thresholds else []
    return TileSums(np.hstack(parts)[:, predictors.kept])
