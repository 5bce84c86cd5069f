"""A likelihood with several linear predictors, as numbers for each row. The reducer adds them up.

A weight that multiplies the design may not pass `max_row_share`, unless it is a square.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.matrix import Matrix
from smr_client.design.rows import Rows
from smr_client.reducer import Reduced, Reducer
from smr_client.work.groups import GroupedTile, TileSums
from smr_common.arrays import Floats
from smr_common.protocol.category_sums import Predictors


@dataclass(frozen=True)
class RowTerms:
    """Arrays over a tile's rows, each times the prior weight. The sloped predictors come first."""

    log_likelihood: Floats
    scores: Floats  # (predictors, rows)
    information: Mapping[tuple[int, int], Floats]  # By pairs of predictors i <= j. Any other pair is 0.
    implied: Sequence[Floats] = ()  # Weights that a sum of the released ones would give, as for a reference level.


TermsOfRows = Callable[[Matrix, Rows], RowTerms]  # At module level, or a partial of such.


def derivatives(predictors: Predictors, terms: TermsOfRows, design: DesignInfo, rows: Rows) -> Reduced:
    """Sum the `totals`, the `score` and the `information`."""
    matrix, k = design.matrix(rows), predictors.size
    found, shapes = terms(matrix, rows), {"totals": (2,), "score": (k,), "information": (k, k)}
    sums = Reducer(rows.units, matrix, shapes, slice(predictors.kept.start, -1))
    sums.add("totals", np.sign(rows.prior), 0, (0,))
    sums.add("totals", found.log_likelihood, 0, (1,))
    for i, weights in enumerate(found.scores):
        _add(sums, predictors, "score", weights, (i,), strict=True)
    for pair, weights in found.information.items():
        _add(sums, predictors, "information", weights, pair, strict=True)
    for weights in found.implied:
        sums.watch("implied", weights)
    return sums.done()


def squared_scores(predictors: Predictors, terms: TermsOfRows, design: DesignInfo, rows: Rows) -> Reduced:
    """Sum the `meat` of a sandwich."""
    matrix = design.matrix(rows)
    sums = Reducer(rows.units, matrix, {"meat": (predictors.size,) * 2}, slice(predictors.kept.start, -1))
    scores = terms(matrix, rows).scores
    for i, j in combinations_with_replacement(range(len(scores)), 2):
        _add(sums, predictors, "meat", scores[i] * scores[j], (i, j), strict=False)
    return sums.done()


def _add(sums: Reducer, predictors: Predictors, name: str, weights: Floats, at: tuple[int, ...], strict: bool) -> None:
    width, sloped = predictors.p - predictors.kept.start, predictors.sloped
    places = (slice(i * width, (i + 1) * width) if i < sloped else sloped * width + i - sloped for i in at)
    if (power := sum(i < sloped for i in at)) and strict:
        sums.watch(name, weights)
    sums.add(name, weights, power, tuple(places))


def group_scores(predictors: Predictors, terms: TermsOfRows, tile: GroupedTile) -> TileSums:
    """Return each group's score, as `scan` wants it."""
    scores = terms(tile.matrix, tile.rows).scores
    parts = [tile.design_totals(*scores[: predictors.sloped])]
    parts += [tile.totals(*scores[predictors.sloped :])] if predictors.thresholds else []
    return TileSums(np.hstack(parts)[:, predictors.kept])
