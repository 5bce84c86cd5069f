"""The largest leverage at a site: how nearly the design, with the offset, singles out one row."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.design.blueprint import Blueprint
from smr_client.design.shards import Shard
from smr_client.executors import Executor
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.scoring import inverse_root


def largest_leverage(blueprint: Blueprint, shards: Sequence[Shard], executor: Executor) -> tuple[float, str]:
    """Return the largest hat value under the prior weights, and the term that does most to cause it."""
    gram = sum(executor.map(partial(_gram, blueprint), shards), np.zeros(1))
    if not np.isfinite(gram).all():
        return np.inf, ""
    root = inverse_root(gram)
    leverage, column = max(executor.map(partial(_largest, blueprint, root @ root.T), shards))
    offsets = blueprint.model.fit.formula.offsets
    return leverage, spell(offsets[0]) if offsets and column == blueprint.p else blueprint.layout.term_of(column)


def _gram(blueprint: Blueprint, shard: Shard) -> Floats:
    with np.errstate(all="ignore"):
        grams = (blueprint.matrix(rows).gram(rows.prior) for rows, _, _ in shard.tiles(blueprint.tile_rows))
        return sum(grams, np.zeros(1))


def _largest(blueprint: Blueprint, inverse: Floats, shard: Shard) -> tuple[float, int]:
    largest = (0.0, 0)
    for rows, _, _ in shard.tiles(blueprint.tile_rows):
        matrix = blueprint.matrix(rows)
        leverages = matrix.quadratic_forms(inverse) * rows.prior
        row = int(leverages.argmax())
        if leverages[row] > largest[0]:
            x = matrix.row(row)
            # A lone reference level shows in the intercept; the factor's columns then pull against it.
            pull = inverse @ x
            shares = np.abs(np.where(x != 0, x, blueprint.shift == 0) * pull)
            shares[: blueprint.layout.intercept] = 0
            largest = float(leverages[row]), int(shares.argmax())
    return largest
