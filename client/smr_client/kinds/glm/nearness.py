"""How near representatives come to real rows, for a site's operator to look at."""

from functools import partial

import numpy as np

from smr_client.blocks.kmeans import nearest
from smr_client.design.design_info import DesignInfo
from smr_client.design.shards import Shard
from smr_client.executors import LocalThreads
from smr_client.representatives.reduction import Reduction
from smr_common.arrays import Floats
from smr_common.protocol.messages import Representatives


def nearest_rows(reduction: Reduction, sent: Representatives) -> Floats:
    """Return each point's distance to the nearest row, over the design columns that vary, in standard deviations."""
    design, shards, executor = reduction.blocks.design, reduction.blocks.shards, LocalThreads()
    moments = sum(executor.map(partial(_moments, design), shards), np.zeros(1)) / sent.records_in_blocks().sum()
    variance = moments[1] - moments[0] ** 2
    scale = np.where(variance > 1e-12 * moments[1], np.sqrt(np.abs(variance)), np.inf)
    points = (sent.x - design.shift[:-1]) / scale
    return np.asarray(np.min(list(executor.map(partial(_nearest_rows, design, scale, points), shards)), axis=0))


def _moments(design: DesignInfo, shard: Shard) -> Floats:
    tiles = (design.matrix(rows).dense_rows()[:, :-1] for rows, _, _ in shard.tiles(design.tile_rows))
    return sum((np.array([x.sum(axis=0), np.square(x).sum(axis=0)]) for x in tiles), np.zeros(1))


def _nearest_rows(design: DesignInfo, scale: Floats, points: Floats, shard: Shard) -> Floats:
    least = np.full(len(points), np.inf)
    for rows, _, _ in shard.tiles(design.tile_rows):
        x = design.matrix(rows).dense_rows()[:, :-1] / scale
        least = np.minimum(least, np.linalg.norm(points - x[nearest(points, x, precise=True)], axis=1))
    return least
