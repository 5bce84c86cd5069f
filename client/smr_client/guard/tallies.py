"""Count the people in each cell where two groupings cross, on one tile of rows. Tallies of tiles join."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from smr_client.design.hashing import Hashes, scramble
from smr_client.guard.conditions import NO_CLASS, ConditionClasses, Grouping
from smr_client.guard.indicators import Indicator
from smr_client.guard.tiles import Tile
from smr_client.guard.vectors import Subset, SubsetWithGaps
from smr_common.arrays import Bools, Ints

NOBODY = np.zeros(0, dtype=np.uint64)
_HEAD_ROWS = 2**11
_FEW_CLASSES = 16


@dataclass(frozen=True)
class CrossedCells:
    """A cell has one person if its `least` and `greatest` are the same."""

    left: Hashes
    right: Hashes
    least: Hashes
    greatest: Hashes

    @property
    def keys(self) -> Hashes:
        return scramble(self.left.copy()) + self.right

    @classmethod
    def join(cls, *parts: "CrossedCells") -> "CrossedCells":
        every = cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        keys, first, cells = np.unique(every.keys, return_index=True, return_inverse=True)
        return cls(every.left[first], every.right[first], *_ends(cells, len(keys), every.least, every.greatest))


@dataclass(frozen=True)
class Tally:
    cells: CrossedCells
    classes: dict[int, tuple[int, int]]  # By key: the place of its grouping, and its rows.
    rows: int

    def join(self, other: "Tally") -> "Tally":
        summed = {key: (at, rows + self.classes.get(key, (0, 0))[1]) for key, (at, rows) in other.classes.items()}
        return Tally(CrossedCells.join(self.cells, other.cells), self.classes | summed, self.rows + other.rows)


EMPTY_TALLY = Tally(CrossedCells(NOBODY, NOBODY, NOBODY, NOBODY), {}, 0)


@dataclass(frozen=True)
class Tabulation:
    """Every crossing of two of the `groups`, and each group of several conditions by itself."""

    rows: Subset
    groups: Sequence[Grouping]
    differing: tuple[Indicator, Indicator] | None = None  # If given, each group alone, on the rows in just one of two.

    @property
    def pairs(self) -> list[tuple[int, int]]:
        if self.differing:
            return [(place, place) for place in range(len(self.groups))]
        itself = [(place, place) for place, group in enumerate(self.groups) if len(group.conditions) > 1]
        every = combinations(range(len(self.groups)), 2)
        return [*((a, b) for a, b in every if self.groups[a].crosses(self.groups[b])), *itself]

    def tally(self, tile: Tile) -> Tally:
        kept = tile.subset(self.rows)
        if self.differing:
            differ = self.differing[0].of(tile) ^ self.differing[1].of(tile)
            kept = differ if kept is None else differ & kept
        chosen = np.arange(tile.rows, dtype=np.int32) if kept is None else np.flatnonzero(kept)

        def people(rows: Ints) -> Hashes:
            at = chosen[rows]
            return at.astype(np.uint64) + np.uint64(tile.first) if tile.units is None else tile.units[at]

        of_condition = {each: each.classes(tile) for each in {c for group in self.groups for c in group.conditions}}
        if isinstance(self.rows, SubsetWithGaps):
            of_condition = {each: own.without(tile.values(each.expr).missing()) for each, own in of_condition.items()}
        if kept is not None:
            of_condition = {
                each: ConditionClasses(own.codes.take(chosen), own.keys) for each, own in of_condition.items()
            }
        classes = [
            reduce(ConditionClasses.joined, map(of_condition.__getitem__, group.ordered)) for group in self.groups
        ]
        sizes = [_sizes(own.codes, len(own.keys)) for own in classes]
        counted = {
            int(classes[place].keys[code]): (place, int(size[code]))
            for place, size in enumerate(sizes)
            for code in np.flatnonzero(size)
        }
        head = np.unique(people(np.arange(min(_HEAD_ROWS, len(chosen)))), return_index=True)[1]
        full, cells = _full_crossings(classes, sizes, head)
        others = (_cells(classes[a], classes[b], people, tile.units is None) for a, b in self.pairs if not full[a, b])
        return Tally(CrossedCells.join(cells, *others), counted, len(chosen))


def _sizes(codes: Ints, count: int) -> Ints:
    if count <= _FEW_CLASSES and codes.itemsize == 1:
        return np.array([np.count_nonzero(codes == code) for code in range(count)])
    return np.bincount(codes, minlength=count)


def _full_crossings(classes: list[ConditionClasses], sizes: list[Ints], head: Ints) -> tuple[Bools, CrossedCells]:
    """Return the pairs that already have two of the people at `head` in every cell, and their cells."""
    used = [np.flatnonzero(size) if np.count_nonzero(size) <= _FEW_CLASSES else size[:0] for size in sizes]
    owner = np.repeat(np.arange(len(classes)), [*map(len, used)])
    dummies = np.vstack([own.codes[head] == codes[:, None] for own, codes in zip(classes, used, strict=True)])
    keys = np.concatenate([own.keys[codes] for own, codes in zip(classes, used, strict=True)])
    screened = np.isin(np.arange(len(classes)), owner)
    full = np.triu(np.outer(screened, screened), 1)
    left, right = np.nonzero(dummies.astype(np.float32) @ dummies.T.astype(np.float32) < 2)
    full[owner[left], owner[right]] = False
    left, right = np.nonzero(full[np.ix_(owner, owner)])
    zeros = np.zeros(len(left), dtype=np.uint64)
    return full, CrossedCells(keys[left], keys[right], zeros, zeros + np.uint64(1))


def _cells(
    left: ConditionClasses, right: ConditionClasses, people: Callable[[Ints], Hashes], are_distinct: bool
) -> CrossedCells:
    cells, own, others = left.crossed(right)
    sizes = _sizes(cells, len(own))
    if are_distinct:
        least, greatest = np.zeros(len(own), dtype=np.uint64), np.ones(len(own), dtype=np.uint64)
        lone = np.flatnonzero((sizes == 1).take(cells)) if (sizes == 1).any() else cells[:0]
        least[cells[lone]] = greatest[cells[lone]] = people(lone)
    else:
        least, greatest = _ends(cells, len(own), *[people(np.arange(len(cells)))] * 2)
    used = (sizes > 0) & (left.keys[own] != NO_CLASS) & (right.keys[others] != NO_CLASS)
    return CrossedCells(left.keys[own[used]], right.keys[others[used]], least[used], greatest[used])


def _ends(cells: Ints, count: int, low: Hashes, high: Hashes) -> tuple[Hashes, Hashes]:
    least, greatest = np.full(count, 2**64 - 1, dtype=np.uint64), np.zeros(count, dtype=np.uint64)
    np.minimum.at(least, cells, low)
    np.maximum.at(greatest, cells, high)
    return least, greatest
