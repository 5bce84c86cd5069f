"""People, where dataset.yaml names the column that tells them apart. Without it, each row is a person.

A person's rows may lie in any pieces, so neither a count of people nor a person's largest load adds up over
pieces. These summaries do: make one of each piece or shard, and `join` them.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from smr_client.design.hashing import Hashes, hash_rows, hash_text, scramble
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.values import Factor, Values

Part = TypeVar("Part")
_WAITING = 2**16


def units_of(values: Values) -> Hashes:
    """Hash each row's identifier. Spellings that differ in case or in leading zeros are one person."""
    if not isinstance(values, Factor):
        return hash_rows(values.data[None])
    hashes = [hash_text(label.casefold().lstrip("0")) for label in values.labels]
    return np.array(hashes, dtype=np.uint64).take(values.codes)


def join_in_pairs(parts: Iterable[Part], join: Callable[[Part, Part], Part]) -> Part:
    """Join one or more parts as a balanced tree, which copies each log n times and holds log n at once."""
    stack: list[Part] = []
    for count, part in enumerate(parts, 1):
        stack.append(part)
        for _ in range((count & -count).bit_length() - 1):
            stack[-2:] = [join(*stack[-2:])]
    return reduce(join, stack)


@dataclass(frozen=True)
class ByPerson:
    """The people in each of `size` numbered groups, and each person's summed loads there."""

    size: int
    groups: Ints  # Of each entry. An entry is a person in a group, or without `units` a whole group.
    units: Hashes | None
    sums: Floats  # (loads, entries)
    rows: Floats | None = None  # Without `units`: how many each entry has, and (loads, entries) their largest.
    maxima: Floats | None = None

    @classmethod
    def of(
        cls, units: Hashes | None, loads: Sequence[Floats] = (), groups: Ints | None = None, size: int = 1
    ) -> "ByPerson":
        """Take arrays over the same rows, at least one of them. Without `groups`, all rows are in group 0."""
        count = len(next(array for array in (units, groups, *loads) if array is not None))
        values = np.array(loads, dtype=np.float64).reshape(len(loads), count)
        groups = np.zeros(count, dtype=np.int32) if groups is None else groups.astype(np.int32)
        if units is None:
            return _of_groups(size, groups, values, np.ones(count), values)
        return _of_people(size, groups, units, values)

    @classmethod
    def join(cls, parts: Iterable["ByPerson"], loads: int = 0, size: int = 1) -> "ByPerson":
        """`loads` and `size` shape the result if there is no part, as at a member of a pool without rows."""
        joined: list[ByPerson] = []
        waiting = 0
        for part in parts:
            joined.append(part)
            waiting += len(part.groups)
            # Waiting for as many entries again copies each a few times only, and holds twice the result at most.
            if waiting >= max(len(joined[0].groups), _WAITING):
                joined, waiting = [_joined(joined)], 0
        if not joined:
            return cls.of(None, [np.zeros(0)] * loads, np.zeros(0, dtype=np.int32), size)
        return _joined(joined)

    def regrouped(self, targets: Ints) -> "ByPerson":
        """Return the summary once each group has become the one that `targets` has in its place."""
        if np.array_equal(targets, np.arange(self.size)):
            return self
        return replace(self, size=int(targets.max()) + 1, groups=targets.astype(np.int32)[self.groups])._condensed()

    @property
    def people(self) -> Floats:
        """The distinct people in each group."""
        return np.bincount(self.groups, self.rows, self.size).astype(np.float64)

    @property
    def totals(self) -> Floats:
        """(loads, groups)"""
        return _add(self.sums, self.groups, self.size)

    @property
    def largest(self) -> Floats:
        """(loads, groups): the most that one person holds."""
        return _most(self.sums if self.maxima is None else self.maxima, self.groups, self.size)

    def _condensed(self) -> "ByPerson":
        if self.units is not None:
            return _of_people(self.size, self.groups, self.units, self.sums)
        assert self.rows is not None and self.maxima is not None
        return _of_groups(self.size, self.groups, self.sums, self.rows, self.maxima)


def _joined(parts: list[ByPerson]) -> ByPerson:
    """Empty the list, so that the parts are freed before the sort."""
    if len(parts) == 1:
        return parts.pop()
    arrays = {name: [vars(part)[name] for part in parts] for name in ("groups", "units", "sums", "rows", "maxima")}
    joined: dict[str, Any] = {name: np.concatenate(a, axis=-1) for name, a in arrays.items() if a[0] is not None}
    whole = replace(parts[0], **joined)
    parts.clear()
    arrays.clear()
    return whole._condensed()


def _of_groups(size: int, groups: Ints, sums: Floats, rows: Floats, maxima: Floats) -> ByPerson:
    added = _add(sums, groups, size), _add(rows[None], groups, size)[0]
    return ByPerson(size, np.arange(size, dtype=np.int32), None, *added, _most(maxima, groups, size))


def _of_people(size: int, groups: Ints, units: Hashes, sums: Floats) -> ByPerson:
    keys = units if size == 1 else units + scramble(groups.astype(np.uint64))
    order = np.argsort(keys)
    first = _firsts(keys.take(order))
    entry = np.empty(len(order), dtype=np.intp)
    entry[order] = np.cumsum(first) - 1
    some_row = order[first]
    del keys, order
    return ByPerson(size, groups.take(some_row), units.take(some_row), _add(sums, entry, len(some_row)))


def _add(values: Floats, targets: Ints, size: int) -> Floats:
    if size == 1:
        return np.asarray(values.sum(axis=1, keepdims=True))
    sums = np.empty((len(values), size))
    for target, row in zip(sums, values, strict=True):
        target[:] = np.bincount(targets, row, size)
    return sums


def _most(values: Floats, targets: Ints, size: int) -> Floats:
    if size == 1:
        return np.asarray(values.max(axis=1, keepdims=True, initial=0.0))
    most = np.zeros((len(values), size))
    for target, row in zip(most, values, strict=True):
        np.maximum.at(target, targets, row)
    return most


@dataclass(frozen=True)
class Headcount:
    """The people under each label, for groups that pieces do not number alike."""

    rows: Counter[str]
    units: dict[str, Hashes] | None

    @classmethod
    def of(cls, units: Hashes | None, codes: Ints, labels: Sequence[str]) -> "Headcount":
        """`codes` index `labels`. A row whose code is negative is not counted."""
        sizes = np.bincount(codes.astype(np.intp) + 1, minlength=len(labels) + 1)
        used = np.flatnonzero(sizes[1:]).tolist()
        rows = Counter({labels[code]: int(sizes[code + 1]) for code in used})
        if units is None:
            return cls(rows, None)
        runs = np.split(units[np.argsort(codes, kind="stable")], np.cumsum(sizes))
        return cls(rows, {labels[code]: distinct(runs[code + 1]) for code in used})

    def join(self, other: "Headcount") -> "Headcount":
        if self.units is None or other.units is None:
            return Headcount(self.rows + other.rows, None)
        shared = self.units.keys() & other.units.keys()
        unions = {label: distinct(np.concatenate([self.units[label], other.units[label]])) for label in shared}
        return Headcount(self.rows + other.rows, self.units | other.units | unions)

    @property
    def people(self) -> Counter[str]:
        return self.rows if self.units is None else Counter({label: len(self.units[label]) for label in self.rows})


def distinct(units: Hashes) -> Hashes:
    ordered = np.sort(units)
    return ordered[_firsts(ordered)]


def _firsts(ordered: Hashes) -> Bools:
    first = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return first
