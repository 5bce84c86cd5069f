"""What shows that a row is a summary: its numbers follow from the other rows', or it lacks what they have."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.raw_columns import codes_of, encoded, is_text
from smr_common.arrays import Bools, Floats, Ints

MOST_COLUMNS, _MOST_NUMERIC = 60, 12
_SAMPLE = 200
Texts = NDArray[np.object_]


def texts_at(column: pa.ChunkedArray, rows: Ints) -> Texts:
    taken = column.take(rows).combine_chunks()
    if not pa.types.is_dictionary(taken.type):
        return np.array(cells.trimmed(taken.cast(pa.string())).fill_null("").to_pylist(), dtype=object)
    used, places = np.unique(codes_of(taken), return_inverse=True)  # Decoding it all could ask for gigabytes.
    texts = cells.trimmed(taken.dictionary.take(pa.array(used, mask=used < 0))).fill_null("")
    return np.array(texts.to_pylist(), dtype=object)[places]


class Sheet:
    """A table's columns as numbers, or as descriptions that nearly every row has."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self._sample = np.unique(np.linspace(0, len(table) - 1, _SAMPLE).astype(np.intp))

    @cached_property
    def _classes(self) -> list[Ints]:
        classes = []
        for column in self.table.columns[:MOST_COLUMNS]:
            if is_text(column):
                text = pa.array(texts_at(column, self._sample), pa.string())
                classes.append(cells.classify(text.filter(~cells.among(text, cells.MISSING))))
            else:
                classes.append(np.full(len(column.take(self._sample).drop_null()), Cell.INTEGER))
        return classes

    @cached_property
    def _numeric(self) -> list[int]:
        return [at for at, seen in enumerate(self._classes) if 2 * np.isin(seen, cells.NUMERIC).sum() > len(seen)]

    @cached_property
    def numbers(self) -> Floats:
        """(rows, columns), with NaN for what is no number."""
        columns = [np.full(len(self.table), np.nan)]
        for place in self._numeric[:_MOST_NUMERIC]:
            array = self.table.column(place).combine_chunks()
            if is_text(array):
                array = encoded(array)
                mark = "," if (self._classes[place] == Cell.COMMA).any() else "."
                values = np.append(cells.read_numbers(cells.trimmed(array.dictionary), mark), np.nan)
                columns.append(values.take(codes_of(array), mode="wrap"))
            else:
                columns.append(array.cast(pa.float64()).to_numpy(zero_copy_only=False))
        numbers = np.column_stack(columns[1:] or columns)
        return np.where(np.abs(numbers) < 1e100, numbers, np.nan)

    def lacking(self, rows: Ints, label_place: int) -> Ints:
        """Count the columns of text or dates that nearly all other rows have, for the rows that have none of them."""
        others = np.setdiff1d(self._sample, rows)
        usual = [
            column
            for place, column in enumerate(self.table.columns[:MOST_COLUMNS])
            if place != label_place and place not in self._numeric and len(others)
            if np.isin(texts_at(column, others), cells.MISSING).mean() < 0.1
        ]
        empty = [np.isin(texts_at(column, rows), cells.MISSING) for column in usual]
        return np.asarray(len(usual) * np.all([np.ones(len(rows)), *empty], axis=0))

    def holds_identifiers(self, place: int, rows: Ints) -> bool:
        """Whether the column's other cells are numbers, dates or codes with digits, among which a word is no value."""
        others = [text for text in texts_at(self.table.column(place), np.setdiff1d(self._sample, rows)) if text]
        with_digits = sum(bool(re.search(r"\d", text)) for text in others)
        return len(set(others)) > max(4, len(others) // 5) and with_digits == len(others)


class RowRuns:
    """Compare candidates with the rows next to them, and with all rows above and below. Arrays are (rows, columns)."""

    def __init__(self, sheet: Sheet, rows: Ints, known: Bools) -> None:
        is_data = ~known
        is_data[rows] = False
        self._data = data = sheet.numbers[is_data]
        self.values = sheet.numbers[rows]
        self.filled = (~np.isnan(self.values)).sum(axis=1)
        self.largest = np.fmax.reduce(np.abs(data), axis=0, initial=0.0)
        self.positive = ~(data < 0).any(axis=0)
        self.enough = len(data) >= 10
        before = np.cumsum(is_data)
        at = before[rows]
        bounds = np.unique(np.concatenate([[0, len(data)], before[~is_data]]))
        index = np.searchsorted(bounds, at)
        above, below = bounds[np.maximum(index - 1, 0)], bounds[np.minimum(index + 1, len(bounds) - 1)]
        plain = np.nan_to_num(data)
        running = [
            np.cumsum(np.vstack([np.zeros(data.shape[1]), part]), axis=0)
            for part in (plain, plain**2, plain != 0, ~np.isnan(data))
        ]
        self.sums, self.long_sums, self.means, self.counts = np.zeros((4, *self.values.shape), dtype=bool)
        for start, stop in ((above, at), (0 * at, at), (at, below), (at, 0 * at + len(data))):
            self._compare(*(part[stop] - part[start] for part in running))

    def _compare(self, total: Floats, squares: Floats, nonzero: Floats, count: Floats) -> None:
        values = self.values
        whole = np.rint(values) == values
        is_sum = (np.abs(values - total) <= np.where(whole, 1e-9, 1e-3) * np.abs(total)) & (values != 0)
        self.sums |= is_sum & (nonzero >= 2)
        self.long_sums |= is_sum & (nonzero >= 5) & self.positive
        mean = total / np.maximum(count, 1)
        varies = squares - total * mean > 1e-9 * squares
        rounded = [np.abs(np.round(mean, places) - values) < 1e-9 for places in (1, 2, 3, 4)]
        self.means |= varies & ~whole & (np.any(rounded, axis=0) | np.isclose(values, mean, rtol=1e-6, atol=0))
        self.counts |= (values == count) & (count >= 2)

    def _most(self, flags: Bools) -> Bools:
        return np.asarray(2 * flags.sum(axis=1) > self.filled)

    def follow_from_others(self) -> Bools:
        derived = self.sums | self.means
        return np.asarray(derived.any(axis=1) & self._most(derived | self.counts))

    def are_totals(self) -> Bools:
        """Some totals are stale, or began in an earlier batch. They still dwarf every row."""
        outsized = self._most(np.abs(self.values) > 3 * self.largest) & self.enough
        return np.asarray(outsized | (self.long_sums & (self.values > self.largest)).any(axis=1))

    def are_plain_totals(self) -> Bools:
        return np.asarray(self._most(self.long_sums) & (self.long_sums & (self.values > self.largest)).any(axis=1))

    def are_typical(self) -> Bools:
        """Whether most of a row's numbers are the whole table's medians, or its means however they are rounded."""
        present = [column[~np.isnan(column)] for column in self._data.T]
        centres = np.array([(np.mean(own), np.median(own)) if len(own) else (np.nan, np.nan) for own in present]).T
        near = [np.abs(np.round(centre, places) - self.values) < 1e-9 for centre in centres for places in range(7)]
        return np.asarray(self._most(np.any(near, axis=0)) & self.enough)
