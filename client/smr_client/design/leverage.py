"""The largest leverage at a site: how nearly the design, with the offset, singles out one row."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.shards import Shard, StoredRows
from smr_client.executors import Executor
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.statistics.scoring import inverse_root, spectrum


def largest_leverage(
    design: DesignInfo, shards: Sequence[Shard], sample: StoredRows, harmless: float, executor: Executor
) -> tuple[float, str]:
    """Return the largest hat value under the prior weights, and the term that does most to cause it.

    Where a quick upper bound is under `harmless`, return that instead.
    """
    (scale,) = executor.map(partial(_bounding_scale, design), [sample])
    if scale is not None and (bound := max(executor.map(partial(_bound, design, scale), shards))) < harmless:
        return bound, ""
    return leverage_under(gram_of(design, shards, executor), design, shards, executor)


def gram_of(design: DesignInfo, shards: Sequence[Shard], executor: Executor) -> Floats:
    return sum(executor.map(partial(_gram, design), shards), np.zeros((design.p + 1, design.p + 1)))


def leverage_under(gram: Floats, design: DesignInfo, shards: Sequence[Shard], executor: Executor) -> tuple[float, str]:
    """Return the largest leverage of these shards' rows among all the rows that `gram` sums, and its term."""
    if not np.isfinite(gram).all():
        return np.inf, ""
    root = inverse_root(gram)
    leverage, column = max(executor.map(partial(_largest, design, root @ root.T), shards), default=(0.0, 0))
    offsets = design.model.fit.formula.offsets
    return leverage, spell(offsets[0]) if offsets and column == design.p else design.layout.term_of(column)


def _bounding_scale(design: DesignInfo, sample: StoredRows) -> Floats | None:
    """Return s such that the sum of s x^2 is at least any row's leverage, or None if the sample is singular.

    The sample's X'X is no larger than the site's, and no smaller than its diagonal times its least eigenvalue.
    """
    rows = sample.load()
    gram = design.matrix(rows).gram(rows.prior)
    diagonal, values = np.diag(gram), spectrum(gram)[1]
    if not 0 < len(values) == np.count_nonzero(diagonal):
        return None
    return np.asarray(1 / np.maximum(diagonal * values.min(), 1e-300))


def _bound(design: DesignInfo, scale: Floats, shard: Shard) -> float:
    with np.errstate(all="ignore"):
        tiles = (rows for rows, _, _ in shard.tiles(design.tile_rows))
        return max(float((design.matrix(rows).squared_norms(scale) * rows.prior).max()) for rows in tiles)


def _gram(design: DesignInfo, shard: Shard) -> Floats:
    with np.errstate(all="ignore"):
        grams = (design.matrix(rows).gram(rows.prior) for rows, _, _ in shard.tiles(design.tile_rows))
        return sum(grams, np.zeros(1))


def _largest(design: DesignInfo, inverse: Floats, shard: Shard) -> tuple[float, int]:
    largest = (0.0, 0)
    for rows, _, _ in shard.tiles(design.tile_rows):
        matrix = design.matrix(rows)
        leverages = matrix.quadratic_forms(inverse) * rows.prior
        row = int(leverages.argmax())
        if leverages[row] > largest[0]:
            x = matrix.row(row)
            # A lone reference level shows in the intercept; the factor's columns then pull against it.
            pull = inverse @ x
            shares = np.abs(np.where(x != 0, x, design.shift == 0) * pull)
            shares[: design.layout.intercept] = 0
            largest = float(leverages[row]), int(shares.argmax())
    return largest
