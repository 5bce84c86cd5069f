"""mr, median and midpoint: one point at the centre of each block, with the block's mean response."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.blocks.census import Census
from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.executors import Executor
from smr_client.reducer import Reduced
from smr_common.arrays import Floats, Ints
from smr_common.protocol.messages import Representatives

_MEDIAN_ROWS = 2**20


def mean_representatives(design: DesignInfo, numbers: Ints, census: Census, sums: Reduced) -> Representatives:
    weight = sums.by_block["prior"]
    points = design.unshifted(sums.by_block["x"] / weight[:, None])
    records = census.rows.astype(np.int64)
    return Representatives(numbers, records, weight, sums.by_block["y"] / weight, points[:, -1], points[:, :-1])


def midpoint_representatives(design: DesignInfo, numbers: Ints, census: Census, sums: Reduced) -> Representatives:
    """A merged block gets the mean of its cells' mid-points. Columns of factors have none, and keep their means."""
    means = mean_representatives(design, numbers, census, sums)
    points = np.column_stack([means.x, means.offset])
    columns = design.plain_columns
    assert census.middles is not None  # They were summed for this method.
    points[:, columns] = census.middles[:, : len(columns)] / census.rows[:, None]
    return replace(means, x=points[:, :-1], offset=points[:, -1])


def median_representatives(
    design: DesignInfo, numbers: Ints, census: Census, sums: Reduced, shards: Sequence[Shard], executor: Executor
) -> Representatives:
    # A block's rows are spread over the shards, so each task gathers some blocks from all of them.
    batches = np.cumsum(census.rows) // _MEDIAN_ROWS
    spans = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(batches)) + 1)
    points = np.vstack(list(executor.map(partial(_medians, design, shards), spans)))
    return replace(mean_representatives(design, numbers, census, sums), x=points[:, :-1], offset=points[:, -1])


def _medians(design: DesignInfo, shards: Sequence[Shard], blocks: Ints) -> Floats:
    parts, owners = [], []
    for shard in shards:
        rows = shard.stored.load()
        labels = np.repeat(shard.labels, np.diff(shard.starts, append=len(rows)))
        chosen = np.flatnonzero((labels >= blocks[0]) & (labels <= blocks[-1]))
        parts.append(rows.take(chosen))
        owners.append(labels[chosen] - blocks[0])
    matrix, owner = design.matrix(Rows.join(parts)), np.concatenate(owners)
    sizes = np.bincount(owner)
    firsts = np.cumsum(sizes) - sizes
    medians = np.empty((len(blocks), matrix.width))
    for index in range(matrix.width):
        column = matrix.column(index)
        ordered = column[np.lexsort((column, owner))]
        medians[:, index] = (ordered[firsts + (sizes - 1) // 2] + ordered[firsts + sizes // 2]) / 2
    return design.unshifted(medians)
