"""Sums that one person can move by at most 1, in Euclidean norm, whatever their rows hold. No I/O.

Invariants:
- A person's contribution depends on their own rows alone. All of them must be in one call.
- What is not finite counts for nothing, and nothing here raises because of a value.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import Hashes
from smr_common.arrays import Floats, Ints
from smr_common.formula.values import Factor

_TILE = 2**14  # Rows in one partial sum. It bounds the rounding error, for which `SENSITIVITY` has a margin.


@dataclass(frozen=True)
class Bounded:
    """Only this module makes one."""

    values: Floats

    def __add__(self, other: "Bounded") -> "Bounded":
        """Add the sum over other people."""
        return Bounded(self.values + other.values)


@dataclass(frozen=True)
class BoundedLabels:
    """People by label. Each has at most one label of each factor."""

    counts: Sequence[Counter[str]]

    def __add__(self, other: "BoundedLabels") -> "BoundedLabels":
        return BoundedLabels([ours + theirs for ours, theirs in zip(self.counts, other.counts, strict=True)])


class People:
    """Whose each row is. Without `units`, each row is a person."""

    def __init__(self, units: Hashes | None, rows: int) -> None:
        self._owner = None if units is None else np.unique(units, return_inverse=True)[1]
        self.rows = rows

    def total(self, values: Floats) -> Floats:
        """Return each person's sum of (rows,) or (columns, rows)."""
        if self._owner is None:
            return values
        if values.ndim > 1:
            return np.array([self.total(column) for column in values])
        return np.bincount(self._owner, values).astype(np.float64)

    def spread(self, by_person: Floats) -> Floats:
        return by_person if self._owner is None else by_person[self._owner]

    def shares(self) -> Floats:
        """Return weights that add up to 1 over each person's rows."""
        return 1 / self.spread(self.total(np.ones(self.rows)))

    def one_row_each(self) -> Ints:
        """Any choice would be as private. A random one also finds the levels of later visits."""
        if self._owner is None:
            return np.arange(self.rows)
        order = np.random.default_rng().permutation(self.rows)
        return np.asarray(order[np.unique(self._owner[order], return_index=True)[1]])


def _finite(values: Floats) -> Floats:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def squared_norms(vectors: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", vectors, vectors))


def _tiles(vectors: Floats) -> list[Floats]:
    return [vectors[:, start : start + _TILE] for start in range(0, max(1, vectors.shape[1]), _TILE)]


@np.errstate(all="ignore")
def vector_sum(vectors: Floats, people: People) -> Bounded:
    """Sum (columns, rows), with each person's own sum clipped to a norm of 1."""
    own = _finite(people.total(_finite(vectors)))
    clipped = own / np.maximum(1.0, np.sqrt(squared_norms(own)))
    return Bounded(np.sum([tile.sum(axis=1) for tile in _tiles(clipped)], axis=0))


@np.errstate(all="ignore")
def gram_sum(vectors: Floats, people: People) -> Bounded:
    """Sum the outer products of (columns, rows), with each person's clipped to a trace of 1.

    The upper triangle is returned, times sqrt(2) off the diagonal. Its norm is Frobenius's, which the trace bounds.
    """
    vectors = _finite(vectors)
    clipped = vectors / np.sqrt(np.maximum(1.0, people.spread(people.total(squared_norms(vectors)))))
    gram = np.sum([tile @ tile.T for tile in _tiles(clipped)], axis=0)
    upper = np.triu_indices(len(vectors))
    return Bounded(gram[upper] * np.where(upper[0] == upper[1], 1.0, np.sqrt(2)))


@np.errstate(all="ignore")
def cell_sums(cells: Ints, size: int, people: People, values: Floats | None = None) -> Bounded:
    """Count people by cell, or sum their values clipped to [-1, 1]. A person's rows weigh 1 together."""
    weights = people.shares() * (1.0 if values is None else np.clip(_finite(values), -1.0, 1.0))
    cells = np.where((cells >= 0) & (cells < size), cells, size)
    runs = (slice(start, start + _TILE) for start in range(0, max(1, len(cells)), _TILE))
    return Bounded(np.sum([np.bincount(cells[run], weights[run], size + 1) for run in runs], axis=0, dtype=float)[:-1])


def label_counts(factors: Sequence[Factor], people: People) -> BoundedLabels:
    rows, counts = people.one_row_each(), [Counter[str]() for _ in factors]
    for factor, own in zip(factors, counts, strict=True):
        codes = factor.codes[rows]
        for code, count in zip(*np.unique(codes[codes >= 0], return_counts=True), strict=True):
            own[factor.labels[code]] += int(count)
    return BoundedLabels(counts)
