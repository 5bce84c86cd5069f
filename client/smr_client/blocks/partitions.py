"""Learn the partition that a fit asks for, from a sample of rows."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smr_client.blocks.grids import Grid
from smr_client.blocks.kmeans import SUBSET_ROWS, KMeans, spread
from smr_client.blocks.tree import Tree
from smr_client.design.design_info import DesignInfo
from smr_client.design.hashing import scramble
from smr_client.design.rows import Rows
from smr_client.rules import Rules
from smr_common.arrays import Floats, Ints
from smr_common.choices import PartitionName
from smr_common.limits import LIMITS
from smr_common.protocol.fit import Fit
from smr_common.refusals import Code, Refusal

_TREE_ROWS = 2**13
_GRID_ROWS = 10**6


class Partition(Protocol):
    def assign(self, features: Floats) -> Ints:
        """Return a key for each row of (features, rows). Rows with the same key are one cell."""


class _OneCell:
    def assign(self, features: Floats) -> Ints:
        return np.zeros(features.shape[1], dtype=np.uint8)


@dataclass(frozen=True)
class Partitioner:
    """The partitions of some rows: one for each --by category, or one under the category 0."""

    partitions: dict[int, Partition]
    file: int | None = None  # Set where cells stay within one file.

    def _by_category(self, rows: Rows) -> list[tuple[int, Ints | slice]]:
        return [(0, slice(None))] if rows.category is None else list(_categories(rows.category))

    def keys(self, rows: Rows, features: Floats) -> Ints:
        if self.file is None:
            return self.partitions[0].assign(features)
        keys = np.empty(len(rows), dtype=np.uint64)
        for category, members in self._by_category(rows):
            inner = self.partitions.get(category, _OneCell()).assign(features[:, members]).astype(np.uint64)
            keys[members] = scramble(inner + np.uint64(category)) + np.uint64(self.file)
        return keys

    def midpoints(self, rows: Rows, features: Floats) -> Floats:
        moved = features.copy()
        for category, members in self._by_category(rows):
            if isinstance(grid := self.partitions.get(category), Grid):
                moved[:, members] = grid.midpoints(features[:, members])
        return moved


def _categories(hashes: Ints) -> "zip[tuple[int, Ints]]":
    distinct = np.unique(hashes)
    if len(distinct) > LIMITS.blocks // 10:
        raise Refusal(Code.TOO_MANY_BLOCKS, detail=f"The --by columns make {len(distinct)} categories in one file.")
    codes = distinct.searchsorted(hashes).astype(np.uint16)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return zip(distinct.tolist(), members, strict=True)


def stays_within_files(fit: Fit) -> bool:
    return bool(fit.by) or fit.partition is PartitionName.FILES


def sample_rows(fit: Fit) -> int:
    """Return how many rows the partition wants to learn from."""
    if fit.partition.is_grid:
        return _GRID_ROWS
    if fit.partition is PartitionName.TREE:
        return min(_GRID_ROWS, max(_TREE_ROWS, 128 * fit.blocks))
    return SUBSET_ROWS if fit.partition is PartitionName.KMEANS else 1


def learn_partitioner(
    design: DesignInfo, rules: Rules, sample: Rows, rows: int, site_rows: int, file: int | None
) -> Partitioner:
    """Learn from a sample of `rows` rows. Each category gets its share of the site's blocks."""
    fit = design.model.fit
    strata = (
        [(0, sample)] if sample.category is None else [(c, sample.take(m)) for c, m in _categories(sample.category)]
    )
    scale = rows / len(sample)
    partitions = {
        category: _learn(design, rules, part, scale, max(1, round(fit.blocks * scale * len(part) / site_rows)))
        for category, part in strata
    }
    return Partitioner(partitions, file)


def _learn(design: DesignInfo, rules: Rules, sample: Rows, scale: float, blocks: int) -> Partition:
    """Each row of the sample stands for `scale` rows."""
    fit = design.model.fit
    if fit.partition.is_grid:
        return Grid.learn(sample.numbers, fit.splits, fit.partition is PartitionName.EQUAL_DEPTH)
    if fit.partition is PartitionName.DISTINCT:
        return Grid([], [])
    if fit.partition is PartitionName.FILES:
        return _OneCell()
    features = design.features(sample)
    if fit.partition is PartitionName.KMEANS:
        return KMeans.learn(features, blocks, spread(features), np.random.default_rng(fit.seed))
    # A sample cannot tell whether a cell is small; merging sees to that once all rows are counted.
    classes = [cells.classes(sample) for cells in design.cell_sets] if scale == 1 else []

    def allowed(rows: Ints) -> bool:
        counts = (np.bincount(codes.take(rows)).astype(np.float64) for codes in classes)
        return len(rows) * scale >= rules.min_block_rows and not any(rules.small_cells(c).any() for c in counts)

    return Tree.learn(features, blocks, allowed)
