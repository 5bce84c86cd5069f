"""People, where dataset.yaml names the column that tells them apart. Without it, each row is a person.

A person's rows may lie in any pieces, so neither a count of people nor a person's largest load adds up over
pieces. These summaries do: make one of each piece or shard, and `join` them.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from smr_client.design.hashing import Hashes, hash_rows, hash_text, scramble
from smr_common.arrays import Floats, Ints
from smr_common.formula.values import Factor, Values

Part = TypeVar("Part")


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
    rows: Floats
    sums: Floats  # (loads, entries)
    maxima: Floats  # (loads, entries)

    @classmethod
    def of(
        cls, units: Hashes | None, loads: Sequence[Floats] = (), groups: Ints | None = None, size: int = 1
    ) -> "ByPerson":
        """Take arrays over the same rows, at least one of them. Without `groups`, all rows are in group 0."""
        count = len(next(array for array in (units, groups, *loads) if array is not None))
        values = np.array(loads, dtype=np.float64).reshape(len(loads), count)
        groups = np.zeros(count, dtype=np.intp) if groups is None else groups.astype(np.intp)
        return cls(size, groups, units, np.ones(count), values, values)._condensed()

    @classmethod
    def join(cls, parts: Iterable["ByPerson"], loads: int = 0, size: int = 1) -> "ByPerson":
        """`loads` and `size` shape the result if there is no part, as at a member of a pool without rows."""

        def both(one: ByPerson | None, other: ByPerson | None) -> ByPerson | None:
            if one is None or other is None:
                return one or other
            arrays = zip(list(vars(one).values())[1:], list(vars(other).values())[1:], strict=True)
            joined = (None if a is None else np.concatenate([a, b], axis=-1) for a, b in arrays)
            return cls(one.size, *joined)._condensed()  # type: ignore[arg-type]

        found = join_in_pairs((part for some in ([None], parts) for part in some), both)
        return found or cls.of(None, [np.zeros(0)] * loads, np.zeros(0, dtype=np.intp), size)

    def regrouped(self, targets: Ints) -> "ByPerson":
        """Return the summary once each group has become the one that `targets` has in its place."""
        size = int(targets.max()) + 1
        return ByPerson(size, targets[self.groups], self.units, self.rows, self.sums, self.maxima)._condensed()

    @property
    def people(self) -> Floats:
        """The distinct people in each group."""
        return np.bincount(self.groups, self.rows if self.units is None else None, self.size).astype(np.float64)

    @property
    def totals(self) -> Floats:
        """(loads, groups)"""
        return _add(self.sums, self.groups, self.size)

    @property
    def largest(self) -> Floats:
        """(loads, groups): the most that one person holds."""
        return _most(self.maxima, self.groups, self.size)

    def _condensed(self) -> "ByPerson":
        if self.units is None:
            groups, entry, size = np.arange(self.size), self.groups, self.size
            rows, sums = _add(self.rows[None], entry, size)[0], _add(self.sums, entry, size)
            return ByPerson(size, groups, None, rows, sums, _most(self.maxima, entry, size))
        keys, entry = np.unique(self.units + scramble(self.groups.astype(np.uint64)), return_inverse=True)
        some_row = np.empty(len(keys), dtype=np.intp)
        some_row[entry] = np.arange(len(entry))
        rows, sums = _add(self.rows[None], entry, len(keys))[0], _add(self.sums, entry, len(keys))
        return ByPerson(self.size, self.groups[some_row], self.units[some_row], rows, sums, sums)


def _add(values: Floats, targets: Ints, size: int) -> Floats:
    return np.array([np.bincount(targets, row, size) for row in values], dtype=np.float64).reshape(len(values), size)


def _most(values: Floats, targets: Ints, size: int) -> Floats:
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
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])] if len(units) else ordered
