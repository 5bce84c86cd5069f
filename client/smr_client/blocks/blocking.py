"""A job's blocks at one site: groups of a partition's cells, which can merge but never trade rows."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from smr_client.blocks.merging import broken_blocks, merge_broken, pack_small, renumbered
from smr_client.blocks.tally import Census, Tally, Weight, absorb, blank, combine, regroup, whole
from smr_client.design.design_info import CellSet, DesignInfo
from smr_client.design.people import ByPerson
from smr_client.design.shards import Shard, ShardStore, sort_rows
from smr_client.executors import Executor
from smr_client.rules import Rules
from smr_common.arrays import Floats, Ints
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Refusal

SiteWide = TypeVar("SiteWide")
# A pass over one shard finds the block of each entry of a tally, the tally, and sums for the whole site.
Pass = Callable[[Shard], tuple[Ints, Tally, SiteWide]]


@dataclass(frozen=True)
class BlockMemory:
    """What a restarted site needs, besides its files, to go on with the same blocks."""

    cells_digest: str
    split_beta: list[float] | None
    block_of_cell: list[int]
    least_rows: int | None = None  # What the partition was learnt for. A released site's memory lacks it.


class Blocks:
    def __init__(
        self, design: DesignInfo, built: Sequence[tuple[Shard, Census]], executor: Executor, shard_store: ShardStore
    ) -> None:
        """Take shards labelled by key, each with the rows and feature sums of its runs."""
        self.design = design
        self._executor = executor
        self._shard_store = shard_store
        self._split_beta: Floats | None = None
        keys = self._index(built)
        self._digest = hashlib.sha256(keys.tobytes() + self._cells.rows.tobytes()).hexdigest()
        self._block_of_cell: Ints = np.arange(len(keys))
        self.census = self._cells

    def _index(self, built: Sequence[tuple[Shard, Census]]) -> Ints:
        """Number the cells, and return their keys."""
        keys = np.unique(np.concatenate([shard.labels for shard, _ in built]))
        self._shards = [replace(shard, labels=keys.searchsorted(shard.labels)) for shard, _ in built]
        self._cells = blank(built[0][1], len(keys))
        for shard, (_, census) in zip(self._shards, built, strict=True):
            absorb(self._cells, census, shard.labels)
        return keys

    def __len__(self) -> int:
        return int(self._block_of_cell.max()) + 1

    @property
    def numbers(self) -> Ints:
        """The number by which each block is known outside: that of its first cell, in ascending order."""
        return np.unique(self._block_of_cell, return_index=True)[1]

    @property
    def shards(self) -> list[Shard]:
        """The shards, labelled by block."""
        return [replace(shard, labels=self._block_of_cell[shard.labels]) for shard in self._shards]

    @property
    def whole_census(self) -> Census:
        """The census of all rows as one block, whose people the survey has counted."""
        cells = np.array([[count for cells in self.design.cell_sets for count in cells.counts]], dtype=np.float64)
        return replace(whole(self._cells), cells=cells, distinct=np.array([float(self.design.people)]))

    @property
    def cell_count(self) -> int:
        return len(self._block_of_cell)

    @property
    def is_split(self) -> bool:
        return self._split_beta is not None

    def form(self, rules: Rules) -> None:
        """Group the cells into the first blocks."""
        self._regroup(pack_small(self._cells, rules.min_block_rows))
        while self.merge_once((), rules) is not None:
            pass
        most = min(LIMITS.blocks, LIMITS.message_bytes // (17 * (self.design.p + 5)) - 2 * self.design.p)
        if len(self) > most:
            raise Refusal(Code.TOO_MANY_BLOCKS, detail=f"{len(self)} blocks, where {most} fit in a reply.")

    def memory(self, least_rows: int) -> BlockMemory:
        beta = None if self._split_beta is None else self._split_beta.tolist()
        return BlockMemory(self._digest, beta, self._block_of_cell.tolist(), least_rows)

    def restore(self, memory: BlockMemory) -> None:
        if memory.cells_digest == self._digest and memory.split_beta is not None:
            self._halve_cells(np.array(memory.split_beta))
        if memory.cells_digest != self._digest or len(memory.block_of_cell) != len(self._cells.rows):
            raise Refusal(Code.DATA_CHANGED, detail="The job's blocks cannot be made again as they were.")
        self._regroup(np.array(memory.block_of_cell))

    def scan(self, visit: Pass[Tally, SiteWide]) -> tuple[Tally, SiteWide]:
        """Run a pass over all shards, and add up what it finds."""
        found = self._executor.map(visit, self.shards)
        labels, tally, site = next(found)  # A site with no rows has refused by now.
        total = blank(tally, len(self))
        absorb(total, tally, labels)
        for labels, tally, sums in found:
            absorb(total, tally, labels)
            site = combine(site, sums)
        return total, site

    def merge_once(self, weights: tuple[Weight, ...], rules: Rules) -> Ints | None:
        """Merge the blocks that break a rule, and return each old block's new one; or None if none can be.

        Merging takes the people of two blocks to be different, so call this again with the new blocks' weights.
        """
        if len(self) == 1 or not broken_blocks(self.census, weights, rules).any():
            return None
        groups = merge_broken(self.census, weights, rules)
        if self.design.has_units:
            self._regroup(groups[self._block_of_cell])
        else:
            self._block_of_cell, self.census = groups[self._block_of_cell], regroup(self.census, groups)
        return groups

    def split_by_sign(self, beta: Floats, weigh: Callable[[], tuple[Weight, ...]], rules: Rules) -> None:
        """Split each block by the sign of eta, wherever both parts obey the rules (the paper's Remark 3.1)."""
        old_cell, positive = np.divmod(self._halve_cells(beta), 2)
        halves, half_of_cell = np.unique(2 * self._block_of_cell[old_cell] + positive, return_inverse=True)
        self._regroup(half_of_cell)
        broken = broken_blocks(self.census, weigh(), rules)
        unsplit = np.isin(halves // 2, halves[broken] // 2)
        self._regroup(np.where(unsplit, halves // 2 * 2, halves)[half_of_cell])

    def by_person(self, visit: Callable[[int, Shard], ByPerson]) -> ByPerson:
        """Run a pass that is told the number of blocks, and join what it finds."""
        return ByPerson.join(self._executor.map(partial(visit, len(self)), self.shards))

    def _halve_cells(self, beta: Floats) -> Ints:
        self._split_beta = beta
        halve = partial(_halve, self.design, self._shard_store, self.design.shifted(beta))
        return self._index(list(self._executor.map(halve, self._shards)))

    def _regroup(self, group_of_cell: Ints) -> None:
        self._block_of_cell = renumbered(group_of_cell)
        self.census = self.whole_census if len(self) == 1 else self._counted(regroup(self._cells, self._block_of_cell))

    def _counted(self, census: Census) -> Census:
        design = self.design
        if not design.has_units:
            return replace(census, cells=self.scan(partial(_count_cells, design))[0])
        everyone, *classes = (
            self.by_person(partial(_count_people, cells)).people.reshape(len(self), -1)
            for cells in (None, *design.cell_sets)
        )
        return replace(census, cells=np.hstack([everyone[:, :0], *classes]), distinct=everyone[:, 0])


def describe_runs(features: Floats, starts: Ints) -> Census:
    """Cells are counted later, once the runs have been packed into blocks."""
    rows = np.diff(starts, append=features.shape[1]).astype(np.float64)
    return Census(rows, np.add.reduceat(features, starts, axis=1).T, np.zeros((len(rows), 0)))


def _count_cells(design: DesignInfo, shard: Shard) -> tuple[Ints, Floats, None]:
    rows = shard.stored.load()
    blocks, local = np.unique(shard.labels, return_inverse=True)
    counts = [np.zeros((len(blocks), 0))]
    lengths = np.diff(shard.starts, append=len(rows))
    for cells in design.cell_sets:
        if cells.size == 2:  # Adding up is quicker than counting.
            ones = np.bincount(local, np.add.reduceat(cells.classes(rows), shard.starts, dtype=np.int32))
            counts.append(np.column_stack([np.bincount(local, lengths) - ones, ones]))
            continue
        bins = np.repeat(local * cells.size, lengths) + cells.classes(rows)
        counts.append(np.bincount(bins, minlength=len(blocks) * cells.size).reshape(len(blocks), -1).astype(np.float64))
    return blocks, np.hstack(counts), None


def _count_people(cells: CellSet | None, blocks: int, shard: Shard) -> ByPerson:
    rows = shard.stored.load()
    groups = np.repeat(shard.labels, np.diff(shard.starts, append=len(rows)))
    if cells is None:
        return ByPerson.of(rows.units, (), groups, blocks)
    return ByPerson.of(rows.units, (), groups * cells.size + cells.classes(rows), blocks * cells.size)


def _halve(design: DesignInfo, shard_store: ShardStore, beta: Floats, shard: Shard) -> tuple[Shard, Census]:
    rows = shard.stored.load()
    eta = np.concatenate([design.matrix(tile).times(beta) for tile, _, _ in shard.tiles(design.tile_rows)])
    cells = np.repeat(shard.labels, np.diff(shard.starts, append=len(rows)))
    rows, starts, keys = sort_rows(rows, 2 * cells + (eta > 0))
    return Shard(shard_store.put(rows), starts, keys), describe_runs(design.features(rows), starts)
