"""A model's groups or clusters. They lie within sites, and no label of theirs leaves or is added up."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Frame, Model, frame_of
from smr_client.design.hashing import Hashes
from smr_client.design.matrix import Matrix
from smr_client.design.people import ByPerson
from smr_client.design.pieces import Piece
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard
from smr_client.disclosure.special_rules import GroupCounts
from smr_client.executors import Executor
from smr_client.reducer import Reduced, Reducer, Shapes
from smr_client.work.model_rows import ModelRows
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats, Ints

_SIZES = 256  # Groups of more rows count as one size.


def labels_of(frame: Frame) -> Hashes:
    labels = frame.cluster if frame.group is None else frame.group
    assert labels is not None  # The model has one of them.
    return labels


class Groups:
    """The site's own, numbered in the order of their hashes."""

    def __init__(self, model: Model, pieces: Sequence[Piece], executor: Executor, has_units: bool) -> None:
        empty = np.zeros(0, dtype=np.uint64), np.zeros(0, dtype=np.intp)
        hashes, rows = map(np.concatenate, zip(empty, *executor.map(partial(_count, model), pieces), strict=True))
        self.hashes, numbers = np.unique(hashes, return_inverse=True)
        self.rows = self.people = np.bincount(numbers, rows, len(self.hashes)).astype(np.float64)
        sizes = np.minimum(self.rows, _SIZES).astype(np.intp) - 1
        by_size = np.bincount(sizes, self.rows, _SIZES).astype(np.float64)
        if has_units and len(self):
            found = ByPerson.join(executor.map(partial(_people, model, self.hashes), pieces))
            self.people, some = found.people, found.regrouped(sizes).people
            by_size = np.pad(some, (0, _SIZES - len(some)))
        self._sizes, self._source = sizes, (model, pieces, executor)
        self._addends: Arrays = np.array([len(self), self.rows @ self.rows], dtype=np.float64), by_size

    def __len__(self) -> int:
        return len(self.hashes)

    def census(self, step: Step) -> GroupCounts:
        (groups, squared_rows), by_size = step.total("groups", lambda: self._addends, for_job=True)
        return GroupCounts(round(groups), float(squared_rows), by_size)

    def lone_people(self, step: Step) -> Hashes:
        """Return the site's people in groups of a size that hardly anyone else's group in the party has."""
        model, pieces, executor = self._source
        lone = self.hashes[step.rules.small_cells(self.census(step).people_by_size)[self._sizes]]
        return np.concatenate([lone[:0], *executor.map(partial(_members, model, lone), pieces if len(lone) else ())])


def _members(model: Model, groups: Hashes, piece: Piece) -> Hashes:
    frame = frame_of(model, piece)
    chosen = np.isin(labels_of(frame), groups)
    kept = np.arange(piece.rows) if frame.excluded is None else np.flatnonzero(~frame.excluded)
    return piece.fingerprints(kept[chosen]) if frame.units is None else frame.units[chosen]


def _count(model: Model, piece: Piece) -> tuple[Hashes, Ints]:
    return np.unique(labels_of(frame_of(model, piece)), return_counts=True)


def _people(model: Model, hashes: Hashes, piece: Piece) -> ByPerson:
    frame = frame_of(model, piece)
    return ByPerson.of(frame.units, (), hashes.searchsorted(labels_of(frame)), len(hashes))


@dataclass(frozen=True)
class GroupedTile:
    """Some rows, sorted by group."""

    rows: Rows
    matrix: Matrix
    starts: Ints  # The first row of each group that has any here.
    given: Floats  # (values, rows): what the pass was given for each row's group.

    def totals(self, *values: Floats) -> Floats:
        """Return (groups, values)."""
        return np.column_stack([np.add.reduceat(each, self.starts) for each in values])

    def reducer(self, shapes: Shapes | None = None) -> Reducer:
        return Reducer(self.rows.units, self.matrix, shapes, columns=slice(-1))

    def design_totals(self, *weights: Floats) -> Floats:
        """Return (groups, p for each weight): the weighted sums of x."""
        return np.hstack([self.matrix.run_sums(each, self.starts)[:, :-1] for each in weights])


@dataclass(frozen=True)
class TileSums:
    """What a pass finds. It must have the same widths for every tile."""

    by_group: Floats  # (groups, width)
    whole: Reducer | None = None


def scan(
    rows: ModelRows, groups: Groups, visit: Callable[[GroupedTile], TileSums], given: Floats | None = None
) -> tuple[Floats, Reduced]:
    """Add up what `visit` finds, over a site that has rows. `given` is (values, groups)."""
    given = np.zeros((0, len(groups))) if given is None else given
    places = [groups.hashes.searchsorted(shard.labels.astype(np.uint64)) for shard in rows.shards]
    tasks = [(shard, given[:, own]) for shard, own in zip(rows.shards, places, strict=True)]
    return _joined(len(groups), zip(places, rows.executor.map(partial(_scan, rows.design, visit), tasks), strict=True))


@np.errstate(all="ignore")
def _scan(
    design: DesignInfo, visit: Callable[[GroupedTile], TileSums], task: tuple[Shard, Floats]
) -> tuple[Floats, Reduced]:
    shard, given = task

    def of_tile(rows: Rows, starts: Ints, runs: Ints) -> tuple[Ints, tuple[Floats, Reduced]]:
        lengths = np.diff(starts, append=len(rows))
        found = visit(GroupedTile(rows, design.matrix(rows), starts, given[:, runs].repeat(lengths, axis=1)))
        return runs, (found.by_group, found.whole.done() if found.whole else Reduced())

    tiles = Shard(shard.stored, shard.starts, np.arange(len(shard.starts))).tiles(design.tile_rows)
    return _joined(len(shard.starts), starmap(of_tile, tiles))


def _joined(groups: int, parts: Iterable[tuple[Ints, tuple[Floats, Reduced]]]) -> tuple[Floats, Reduced]:
    by_group, wholes = None, []
    for places, (own, whole) in parts:
        by_group = np.zeros((groups, own.shape[1])) if by_group is None else by_group
        by_group[places] += own
        wholes += [whole] * bool(whole.sums)
    assert by_group is not None
    return by_group, Reduced.join(wholes)
