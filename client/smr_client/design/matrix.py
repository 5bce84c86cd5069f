"""The design matrix of a few thousand rows. Wide factors stay as codes, and are summed by counting."""

from dataclasses import dataclass, replace

import numpy as np

from smr_client.design.cross_products import cross_products
from smr_common.arrays import Floats, Ints

_MANY_COLUMNS = 16
_CELLS_A_CALL = 10_000  # In runs of this many cells, one BLAS call each beats one multiplication of all.


@dataclass(frozen=True)
class Sparse:
    """Row i has `values[i]` (or 1) in design column `columns[cells[i]]`, or nothing where that is -1."""

    cells: Ints
    values: Floats | None
    columns: Ints

    def scaled(self, v: Floats) -> Floats:
        return v if self.values is None else v * self.values

    def sums(self, v: Floats, groups: Ints | None = None, count: int = 1) -> Floats:
        """Return (count, cells): the sum of v times the value, in each group of rows."""
        width = len(self.columns)
        bins = self.cells if groups is None else groups * width + self.cells
        return np.bincount(bins, self.scaled(v), count * width).reshape(count, width).astype(np.float64, copy=False)


@dataclass(frozen=True)
class Matrix:
    """X of (rows, width). Results get one spare column, which takes what belongs to column -1, and lose it."""

    width: int
    dense: Floats  # (len(columns), rows)
    columns: Ints
    sparse: list[Sparse]
    intercept: bool  # Whether the first dense column is all ones.

    @classmethod
    def of(cls, dense: Floats) -> "Matrix":
        """Take (width, rows)."""
        return cls(len(dense), dense, np.arange(len(dense)), [], intercept=False)

    def times(self, beta: Floats) -> Floats:
        eta: Floats = beta[self.columns] @ self.dense
        for part in self.sparse:
            eta += part.scaled(np.append(beta, 0.0)[part.columns].take(part.cells))
        return eta

    def transposed_times(self, v: Floats) -> Floats:
        return np.asarray(self.run_sums(v, np.zeros(1, dtype=np.intp))[0])

    def run_sums(self, v: Floats, starts: Ints) -> Floats:
        """Return (runs, width): the sum of v x over each run of rows."""
        if not self._has_long(starts):
            return self._by_run(np.add.reduceat(self.dense * v, starts, axis=1).T, v, starts)
        return self._by_run(np.array([self.dense[:, run] @ v[run] for run in _runs(starts, len(v))]), v, starts)

    def gram(self, w: Floats) -> Floats:
        return self._whole_gram(cross_products(self.dense, w, intercept=self.intercept, signed=False), w)

    def signed_gram(self, w: Floats) -> Floats:
        """Return `gram` for weights of either sign."""
        return self._whole_gram(cross_products(self.dense, w, intercept=self.intercept, signed=True), w)

    def moments(self, w: Floats, r: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
        """Return `run_sums` of w and of r, and `gram` of w: all that a round needs."""
        if self.intercept and len(starts) == 1 and not self.sparse:
            gram = self.gram(w)
            return gram[:1], self.run_sums(r, starts), gram
        few = len(self.dense) <= _MANY_COLUMNS  # With more, the symmetric product repays its square roots.
        if not (few and self.intercept and self._has_long(starts)):
            return self.run_sums(w, starts), self.run_sums(r, starts), self.gram(w)
        # One product a run gives all three: r takes the place of w times the ones, which symmetry restores.
        left = np.empty_like(self.dense)
        left[0] = r
        np.multiply(self.dense[1:], w, out=left[1:])
        products = np.array([left[:, run] @ self.dense[:, run].T for run in _runs(starts, len(w))])
        r_x = self._by_run(products[:, 0], r, starts)
        products[:, 0, 0] = np.add.reduceat(w, starts)
        products[:, 0, 1:] = products[:, 1:, 0]
        return self._by_run(products[:, 0], w, starts), r_x, self._whole_gram(products.sum(axis=0), w)

    def _has_long(self, starts: Ints) -> bool:
        return self.dense.size >= _CELLS_A_CALL * len(starts)

    def squared_norms(self, scale: Floats) -> Floats:
        """Return the sum of scale times x squared for each row."""
        squares = [replace(part, values=part.values if part.values is None else part.values**2) for part in self.sparse]
        return replace(self, dense=np.square(self.dense), sparse=squares).times(scale)

    def quadratic_forms(self, inner: Floats) -> Floats:
        """Return x' inner x for each row."""
        padded = np.pad(inner, (0, 1))
        forms: Floats = np.einsum("ij,ij->j", padded[np.ix_(self.columns, self.columns)] @ self.dense, self.dense)
        for place, part in enumerate(self.sparse):
            across = padded[np.ix_(self.columns, part.columns)].take(part.cells, axis=1)
            forms += 2 * part.scaled(np.einsum("ij,ij->j", across, self.dense))
            for other in self.sparse[: place + 1]:
                pair = padded[part.columns.take(part.cells), other.columns.take(other.cells)]
                forms += (1 if other is part else 2) * part.scaled(other.scaled(pair))
        return forms

    def dense_rows(self) -> Floats:
        """Return X itself, as (rows, width)."""
        self.write_to((x := np.empty((self.dense.shape[1], self.width))).T)
        return x

    def write_to(self, x: Floats) -> None:
        """Fill an array of (width, rows)."""
        x[np.setdiff1d(np.arange(self.width), self.columns)] = 0.0
        x[self.columns] = self.dense
        for part in self.sparse:
            columns = part.columns.take(part.cells)
            rows = np.flatnonzero(columns >= 0)
            x[columns[rows], rows] = 1.0 if part.values is None else part.values[rows]

    def column(self, index: int) -> Floats:
        return self.times((np.arange(self.width) == index).astype(np.float64))

    def row(self, index: int) -> Floats:
        return self.transposed_times((np.arange(self.dense.shape[1]) == index).astype(np.float64))

    def _by_run(self, dense_sums: Floats, v: Floats, starts: Ints) -> Floats:
        sums = np.zeros((len(starts), self.width + 1))
        sums[:, self.columns] = dense_sums
        if self.sparse:
            runs = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(v)))
            for part in self.sparse:
                sums[:, part.columns] = part.sums(v, runs, len(starts))
        return sums[:, :-1]

    def _whole_gram(self, dense_gram: Floats, w: Floats) -> Floats:
        gram = np.zeros((self.width + 1, self.width + 1))
        gram[self.columns[:, None], self.columns] = dense_gram
        for place, part in enumerate(self.sparse):
            gram[part.columns, part.columns] = part.sums(part.scaled(w))[0]
            for column, values in zip(self.columns, self.dense, strict=True):
                gram[column, part.columns] = gram[part.columns, column] = part.sums(w * values)[0]
            for other in self.sparse[:place]:
                pairs = part.sums(other.scaled(w), other.cells, len(other.columns))
                gram[np.ix_(other.columns, part.columns)] = pairs
                gram[np.ix_(part.columns, other.columns)] = pairs.T
        return gram[:-1, :-1]


def _runs(starts: Ints, rows: int) -> list[slice]:
    return list(map(slice, starts.tolist(), [*starts[1:].tolist(), rows]))
