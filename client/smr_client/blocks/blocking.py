"""A job's blocks at one site: groups of a partition's cells, which can merge but never trade rows."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smr_client.blocks.census import Census
from smr_client.blocks.merging import broken_blocks, merge_broken, pack_small, renumbered
from smr_client.design.design_info import CellSet, DesignInfo
from smr_client.design.people import ByPerson
from smr_client.design.shards import Shard, ShardStore, sort_rows
from smr_client.evidence import Load
from smr_client.executors import Executor
from smr_client.rules import Rules
from smr_common.arrays import Floats, Ints
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Refusal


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
        self._cells = built[0][1].blank(len(keys))
        for shard, (_, census) in zip(self._shards, built, strict=True):
            self._cells.absorb(census, shard.labels)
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
        return replace(self._cells.whole(), cells=cells, distinct=np.array([float(self.design.people)]))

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

    def merge_once(self, loads: Sequence[Load], rules: Rules) -> Ints | None:
        """Merge the blocks that break a rule, and return each old block's new one; or None if none can be.

        Merging takes the people of two blocks to be different, so call this again with the new blocks' loads.
        """
        if len(self) == 1 or not broken_blocks(self.census, loads, rules).any():
            return None
        groups = merge_broken(self.census, loads, rules)
        if self.design.has_units:
            self._regroup(groups[self._block_of_cell])
        else:
            self._block_of_cell, self.census = groups[self._block_of_cell], self.census.regrouped(groups)
        return groups

    def split_by_sign(self, beta: Floats, weigh: Callable[[], Sequence[Load]], rules: Rules) -> None:
        """Split each block by the sign of eta, wherever both parts obey the rules (the paper's Remark 3.1)."""
        old_cell, positive = np.divmod(self._halve_cells(beta), 2)
        halves, half_of_cell = np.unique(2 * self._block_of_cell[old_cell] + positive, return_inverse=True)
        self._regroup(half_of_cell)
        broken = broken_blocks(self.census, weigh(), rules)
        unsplit = np.isin(halves // 2, halves[broken] // 2)
        self._regroup(np.where(unsplit, halves // 2 * 2, halves)[half_of_cell])

    def _halve_cells(self, beta: Floats) -> Ints:
        self._split_beta = beta
        halve = partial(_halve, self.design, self._shard_store, self.design.shifted(beta))
        return self._index(list(self._executor.map(halve, self._shards)))

    def _regroup(self, group_of_cell: Ints) -> None:
        self._block_of_cell = renumbered(group_of_cell)
        self.census = self.whole_census if len(self) == 1 else self._counted(self._cells.regrouped(self._block_of_cell))

    def _counted(self, census: Census) -> Census:
        design = self.design
        if not design.has_units:
            counts = np.zeros((len(self), sum(cells.size for cells in design.cell_sets)))
            for blocks, own in self._executor.map(partial(_count_cells, design), self.shards):
                counts[blocks] += own
            return replace(census, cells=counts)
        passes = (partial(_count_people, cells, len(self)) for cells in (None, *design.cell_sets))
        found = (ByPerson.join(self._executor.map(visit, self.shards)) for visit in passes)
        everyone, *classes = (each.people.reshape(len(self), -1) for each in found)
        return replace(census, cells=np.hstack([everyone[:, :0], *classes]), distinct=everyone[:, 0])


def describe_runs(features: Floats, starts: Ints) -> Census:
    """Cells are counted later, once the runs have been packed into blocks."""
    rows = np.diff(starts, append=features.shape[1]).astype(np.float64)
    return Census(rows, np.add.reduceat(features, starts, axis=1).T, np.zeros((len(rows), 0)))


def _count_cells(design: DesignInfo, shard: Shard) -> tuple[Ints, Floats]:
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
    return blocks, np.hstack(counts)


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
