"""Find the totals, subtotals and means that a report has among its rows.

"Total" is also a kind of gastrectomy, and "Average" a rating. So a label only makes a row a candidate. It is a
summary if its numbers follow from the other rows', or if it lacks what the other rows have.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.raw_columns import codes_of, encoded, is_text
from smr_client.reading.summary_labels import BARE, CANDIDATE, HAS_TOTAL
from smr_common.arrays import Bools, Floats, Ints

SMALL_TABLE = 10_000  # Rows. In a larger one, totals without a label are not looked for.
_LABEL_COLUMNS = 2  # In a large table, a label in a later column is seen only if that column's values repeat.
_MOST_COLUMNS, _MOST_NUMERIC = 60, 12
_SAMPLE = 200
_NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Summaries:
    rows: Ints = field(default_factory=lambda: _NONE)
    doubtful: tuple[str, ...] = ()  # Labels of a total on a few rows that are kept.


def find_summaries(table: pa.Table) -> Summaries:
    if len(table) < 3:
        return Summaries()
    sheet = _Sheet(table)
    found, doubtful = np.zeros(len(table), dtype=bool), []
    for place in range(table.num_columns):
        rows = _candidates(table, place)
        rows = rows[~found[rows]]
        if len(rows):
            labels = _texts(table.column(place), rows)
            confirmed = _labelled(sheet, place, rows, labels, found)
            found[rows[confirmed]] = True
            kept = [label for label in labels[~confirmed] if BARE.fullmatch(label) and HAS_TOTAL.search(label)]
            doubtful += kept if len(kept) < 3 else []
    if len(table) <= SMALL_TABLE:
        for rows in _unlabelled_candidates(table, found):
            if len(rows) and not found[rows].any() and _Blocks(sheet, rows, found).are_plain_totals().all():
                found[rows] = True
    return Summaries(np.flatnonzero(found), tuple(doubtful))


def _texts(column: pa.ChunkedArray, rows: Ints) -> Ints:
    return np.array(cells.trimmed(column.take(rows).cast(pa.string())).fill_null("").to_pylist(), dtype=object)


def _candidates(table: pa.Table, place: int) -> Ints:
    column = table.column(place)
    if not is_text(column):
        return _NONE
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    repeats = pa.types.is_dictionary(array.type)
    if not repeats and place >= (_LABEL_COLUMNS if len(table) > SMALL_TABLE else 4 * _LABEL_COLUMNS):
        return _NONE
    text = array.dictionary if repeats else array
    data = text.buffers()[2]
    if data is None or np.frombuffer(data, np.uint8).max(initial=0) < ord("A"):
        return _NONE
    if not pc.any(pc.match_substring_regex(text, CANDIDATE)).as_py():
        return _NONE
    array = encoded(array)
    possible = np.append(cells.mask(pc.match_substring_regex(array.dictionary, CANDIDATE)), False)
    codes = codes_of(array, len(possible) - 1)
    rows = np.flatnonzero(possible[codes])
    # A level often comes twice in a row. A summary's label hardly ever does.
    twice = np.bincount(codes[rows[:-1]][codes[rows[:-1] + 1] == codes[rows[:-1]]], minlength=len(possible))
    level = (twice > 2) & (twice > 0.02 * np.bincount(codes[rows], minlength=len(possible)))
    return np.asarray(rows[~level[codes[rows]]])


def _unlabelled_candidates(table: pa.Table, found: Bools) -> list[Ints]:
    """The rows with nothing in the first column, and the last row if it has a gap."""
    last = len(table) - 1
    has_gap = any(column.null_count and not column[last].is_valid for column in table.columns[:_MOST_COLUMNS])
    empty = np.flatnonzero(cells.mask(table.column(0).is_null()) & ~found)
    return [empty if 4 * len(empty) < len(table) else _NONE, np.array([last]) if has_gap else _NONE]


class _Sheet:
    """A table's columns as numbers, or as descriptions that nearly every row has."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        self._sample = np.unique(np.linspace(0, len(table) - 1, _SAMPLE).astype(np.intp))

    @cached_property
    def _classes(self) -> list[Ints]:
        classes = []
        for column in self.table.columns[:_MOST_COLUMNS]:
            if is_text(column):
                text = pa.array(_texts(column, self._sample), pa.string())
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
            for place, column in enumerate(self.table.columns[:_MOST_COLUMNS])
            if place != label_place and place not in self._numeric and len(others)
            if np.isin(_texts(column, others), cells.MISSING).mean() < 0.1
        ]
        empty = [np.isin(_texts(column, rows), cells.MISSING) for column in usual]
        return np.asarray(len(usual) * np.all([np.ones(len(rows)), *empty], axis=0))

    def holds_identifiers(self, place: int, rows: Ints) -> bool:
        """Whether the column's other cells are numbers, dates or codes with digits, among which a word is no value."""
        others = [text for text in _texts(self.table.column(place), np.setdiff1d(self._sample, rows)) if text]
        with_digits = sum(bool(re.search(r"\d", text)) for text in others)
        return len(set(others)) > max(4, len(others) // 5) and with_digits == len(others)


class _Blocks:
    """Compare candidates with the rows next to them, and with all rows above and below. Arrays are (rows, columns)."""

    def __init__(self, sheet: _Sheet, rows: Ints, known: Bools) -> None:
        is_data = ~known
        is_data[rows] = False
        data = sheet.numbers[is_data]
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


def _labelled(sheet: _Sheet, place: int, rows: Ints, labels: Ints, known: Bools) -> Bools:
    """Return which of the candidates are summaries."""
    column = sheet.table.column(place)
    distinct, codes = np.unique(labels, return_inverse=True)
    total = np.array([bool(HAS_TOTAL.search(label)) for label in distinct])[codes]
    bare = np.array([bool(BARE.fullmatch(label)) for label in distinct])[codes]
    # Excel writes "Ward A Total" under the rows of Ward A.
    above = _texts(column, np.maximum(rows - 1, 0))
    plain = bare | np.array(
        [bool(name) and name != label and name in label for name, label in zip(above, labels, strict=True)]
    )
    at_end = len(sheet.table) - rows == np.arange(len(rows), 0, -1)
    out_of_place = plain & ((sheet.lacking(rows, place) + at_end >= 2) | sheet.holds_identifiers(place, rows))

    def confirm(chosen: Bools) -> Bools:
        blocks = _Blocks(sheet, rows[chosen], known)
        passed = out_of_place.copy()
        passed[chosen] |= blocks.follow_from_others() | (total[chosen] & blocks.are_totals())
        return np.asarray((np.bincount(codes, passed) >= 0.7 * np.bincount(codes))[codes])

    confirmed = confirm(np.ones(len(rows), dtype=bool))
    rare = np.bincount(codes)[codes] < 3
    if not confirmed.all() and (again := confirmed | (plain & (rare | total))).any() and not again.all():
        confirmed |= confirm(again)  # The other candidates are data, and so belong in the sums.
    runs = np.cumsum(np.diff(rows, prepend=-2) > 1)
    beside = np.isin(runs, runs[confirmed]) & rare & (bare | (total & (sheet.lacking(rows, place) > 0)))
    habit = confirmed.sum() >= max(2, len(rows) / 2)
    return np.asarray(confirmed | beside | (habit & plain & total))
