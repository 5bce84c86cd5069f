"""A GLM's passes over a shard: the terms from which every method makes its representatives.

x is a row of the shifted matrix, w its working weight and r its score weight.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Columns
from smr_client.design.shards import Shard
from smr_client.executors import Executor
from smr_client.reducer import Reduced, Reducer, Runs
from smr_common.arrays import Floats
from smr_common.choices import Method, Robust
from smr_common.refusals import Code, Refusal

_RESPONSE_TILE, _LONGEST_TILE = 2**16, 2**15


def working_sums(
    design: DesignInfo,
    shards: Sequence[Shard],
    executor: Executor,
    method: Method | None,
    beta: Floats,
    blocks: int = 1,
) -> Reduced:
    """Sum what `method` needs, or with None only the scalars. The shards are labelled by block."""
    return Reduced.join(executor.map(partial(_of_shard, design, method, design.shifted(beta), blocks), shards))


@np.errstate(all="ignore")
def _of_shard(design: DesignInfo, method: Method | None, shifted: Floats, size: int, shard: Shard) -> Reduced:
    # The short tiles of a wide design would spend a sixth of their time on calls.
    tiles = shard.column_tiles(min(2 * design.tile_rows, _LONGEST_TILE))
    return Reduced.join(_of_tile(design, method, shifted, rows, Runs(at, blocks, size)) for rows, at, blocks in tiles)


def _of_tile(design: DesignInfo, method: Method | None, shifted: Floats, columns: Columns, runs: Runs) -> Reduced:
    glm, matrix, rows = design.model.glm, design.matrix(columns), columns.rest
    eta = matrix.times(shifted)
    mu, w, r = glm.weights_of_rows(eta, rows.y, rows.weight)
    if not glm.all_valid(mu):
        raise Refusal(Code.OUT_OF_DOMAIN)
    sums, squares = Reducer(rows.units, matrix, runs=runs), r * r
    for name, weights in (("w", w), ("r", r)):
        sums.watch(name, weights)
        sums.add_by_block(name, weights)
    sums.add_by_block("pearson", squares / w)
    sums.add("deviance", glm.deviances(rows.y, mu, rows.weight, (eta, r), in_batches=rows.units is None))
    if method is Method.SMR_EXACT:
        sums.add_moments(w, r)
        if design.model.fit.robust is not Robust.NONE:
            sums.add("meat", squares, 2)
    elif method is not None:  # The paper's methods take means under the prior weights.
        sums.watch("prior", prior := rows.prior)
        sums.add_by_block("prior", prior)
        sums.add_by_block("x", prior, 1)
        sums.add_by_block("y", prior * rows.y)
    if method is Method.SMR:  # The sums of equation 3.3, and the range of eta.
        sums.watch("nu_eta", pull := rows.prior * glm.nu(eta) * eta)
        sums.add_by_block("nu_eta", pull)
        sums.add_by_block("nu_eta_y", pull * rows.y)
        sums.add_by_block("r_x", r, 1)
        sums.note_highest("eta", eta)
        sums.note_highest("minus_eta", -eta)
    return sums.done()


def null_deviance(design: DesignInfo, shards: Sequence[Shard], executor: Executor, mean: float) -> Reduced:
    """Sum the deviance of a constant mean."""
    return Reduced.join(executor.map(partial(_null_deviance, design, mean), shards))


@np.errstate(all="ignore")
def _null_deviance(design: DesignInfo, mean: float, shard: Shard) -> Reduced:
    rows, parts = shard.stored.columns().rest, []
    for tile in (rows[start : start + _RESPONSE_TILE] for start in range(0, len(rows), _RESPONSE_TILE)):
        sums, mu = Reducer(tile.units), np.full(len(tile), mean)
        sums.add("null deviance", design.model.glm.deviances(tile.y, mu, tile.weight, in_batches=tile.units is None))
        parts.append(sums.done())
    return Reduced.join(parts)
