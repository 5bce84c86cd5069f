"""Sums and maxima by block, which follow the blocks when they merge.

A tally is a dataclass, or a tuple, of arrays whose first axis runs over blocks. It may nest. A plain array adds up,
and `Maxima` do not.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from smr_client.design.people import ByPerson
from smr_client.evidence import Load, SquaredLoad
from smr_common.arrays import Floats, Ints

Tally = TypeVar("Tally")


@dataclass(frozen=True)
class Maxima:
    values: Floats


@dataclass(frozen=True)
class Weight:
    """One that no row may dominate. Every weight in a tally is checked, whatever its name."""

    total: Floats
    largest: Maxima

    @classmethod
    def of_runs(cls, values: Floats, starts: Ints) -> Self:
        return cls(np.add.reduceat(values, starts), Maxima(np.maximum.reduceat(values, starts)))


class SquaredWeight(Weight):
    """Squares, of which one row may hold `max_leverage`."""


@dataclass(frozen=True)
class Census:
    """What is known of blocks before any coefficients."""

    rows: Floats
    features: Floats  # Their sums, which place a block among its neighbours.
    cells: Floats  # The people in each level and class.
    middles: Floats | None = None  # Sums of the grid's mid-points, for that method.
    distinct: Floats | None = None  # People, where rows name them. Like `cells`, too many once blocks are added up.

    @property
    def people(self) -> Floats:
        return self.rows if self.distinct is None else self.distinct


def _zip(leaf: Callable[[list[Floats], np.ufunc], Floats], parts: Sequence[Any], how: np.ufunc = np.add) -> Any:
    first = parts[0]
    if first is None:
        return None
    if isinstance(first, np.ndarray | np.generic):
        return leaf(list(parts), how)
    if isinstance(first, tuple):
        return tuple(_zip(leaf, items) for items in zip(*parts, strict=True))
    how = np.maximum if isinstance(first, Maxima) else np.add
    return type(first)(*(_zip(leaf, [vars(part)[name] for part in parts], how) for name in vars(first)))


def concatenate(parts: Sequence[Tally]) -> Tally:
    joined: Tally = _zip(lambda arrays, _: np.concatenate(arrays), parts)
    return joined


def combine(one: Tally, other: Tally) -> Tally:
    """Return the tally of the rows of both, block by block."""
    combined: Tally = _zip(lambda arrays, how: how(*arrays), [one, other])
    return combined


def blank(like: Tally, count: int) -> Tally:
    empty: Tally = _zip(lambda a, how: np.full((count, *a[0].shape[1:]), 0.0 if how is np.add else -np.inf), [like])
    return empty


def absorb(total: Tally, part: Tally, targets: Ints) -> None:
    """Add each of the part's blocks to one of the total's, in place."""

    def add(arrays: list[Floats], how: np.ufunc) -> Floats:
        how.at(arrays[0], targets, arrays[1])
        return arrays[0]

    _zip(add, [total, part])


def regroup(tally: Tally, targets: Ints) -> Tally:
    merged = blank(tally, int(targets.max()) + 1)
    absorb(merged, tally, targets)
    return merged


def whole(tally: Tally) -> Tally:
    one: Tally = _zip(lambda arrays, how: how.reduce(arrays[0], axis=0, keepdims=True), [tally])
    return one


def is_finite(tally: object) -> bool:
    found: list[bool] = []

    def look(arrays: list[Floats], _: np.ufunc) -> Floats:
        found.append(bool(np.isfinite(arrays[0]).all()))
        return arrays[0]

    _zip(look, [tally])
    return all(found)


def weights_in(tally: object) -> Iterator[Weight]:
    if isinstance(tally, Weight):
        yield tally
    elif tally is not None and not isinstance(tally, np.ndarray):
        for part in tally if isinstance(tally, tuple) else vars(tally).values():
            yield from weights_in(part)


def weights_of(tally: object, people: ByPerson | None) -> tuple[Weight, ...]:
    """Return the tally's weights; given `people`, with the most that a person holds in place of a row."""
    weights = tuple(weights_in(tally))
    if people is None:
        return weights
    return tuple(type(w)(w.total, Maxima(most)) for w, most in zip(weights, people.largest, strict=False))


def loads_in(tally: object, name: str = "") -> list[Load]:
    return [
        (SquaredLoad if isinstance(w, SquaredWeight) else Load)(name, w.total, w.largest.values)
        for w in weights_in(tally)
    ]
