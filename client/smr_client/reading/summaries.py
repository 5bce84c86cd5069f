"""Find the totals, subtotals and means that a report has among its rows.

"Total" is also a kind of gastrectomy, and "Average" a rating. So a label only makes a row a candidate. It is a
summary if its numbers follow from the other rows', or if it lacks what the other rows have.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.raw_columns import codes_of, encoded, is_text
from smr_client.reading.summary_checks import MOST_COLUMNS, RowRuns, Sheet, Texts, texts_at
from smr_client.reading.summary_labels import BARE, CANDIDATE, HAS_TOTAL
from smr_common.arrays import Bools, Ints

SMALL_TABLE = 10_000  # Rows. In a larger one, totals without a label are not looked for.
_LABEL_COLUMNS = 2  # In a large table, a label in a later column is seen only if that column's values repeat.
_LONGEST_WORD = 24
_NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Summaries:
    rows: Ints = field(default_factory=lambda: _NONE)
    doubtful: tuple[str, ...] = ()  # Labels of a total on a few rows that are kept.


def find_summaries(table: pa.Table) -> Summaries:
    if len(table) < 3:
        return Summaries()
    sheet = Sheet(table)
    found, doubtful = np.zeros(len(table), dtype=bool), []
    for place in range(table.num_columns):
        rows = _candidates(table, place)
        rows = rows[~found[rows]]
        if len(rows):
            labels = texts_at(table.column(place), rows)
            confirmed = _labelled(sheet, place, rows, labels, found)
            found[rows[confirmed]] = True
            kept = [label for label in labels[~confirmed] if BARE.fullmatch(label) and HAS_TOTAL.search(label)]
            doubtful += kept if len(kept) < 3 else []
    if len(table) <= SMALL_TABLE:
        for rows in _unlabelled_candidates(table, found):
            if len(rows) and not found[rows].any() and RowRuns(sheet, rows, found).are_plain_totals().all():
                found[rows] = True
    return Summaries(np.flatnonzero(found), tuple(doubtful))


def _candidates(table: pa.Table, place: int) -> Ints:
    column = table.column(place)
    if not is_text(column):
        return _NONE
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    repeats = pa.types.is_dictionary(array.type)
    if not repeats and place >= (_LABEL_COLUMNS if len(table) > SMALL_TABLE else 4 * _LABEL_COLUMNS):
        return _NONE
    if not _has_candidate(array.dictionary if repeats else array):
        return _NONE
    array = encoded(array)
    possible = np.append(cells.mask(pc.match_substring_regex(array.dictionary, CANDIDATE)), False)
    codes = codes_of(array, len(possible) - 1)
    rows = np.flatnonzero(possible[codes])
    # A level often comes twice in a row. A summary's label hardly ever does.
    twice = np.bincount(codes[rows[:-1]][codes[rows[:-1] + 1] == codes[rows[:-1]]], minlength=len(possible))
    level = (twice > 2) & (twice > 0.02 * np.bincount(codes[rows], minlength=len(possible)))
    return np.asarray(rows[~level[codes[rows]]])


def _has_candidate(text: pa.Array) -> bool:
    """The pattern is slow, so it is spared columns without letters, and identifiers such as P0042."""
    _, offset_buffer, buffer = text.buffers()
    data = np.frombuffer(buffer or b"", np.uint8)
    if not len(text) or data.max(initial=0) < ord("A"):
        return False
    if len(text) > SMALL_TABLE and not (data == ord(" ")).any():
        offsets = np.frombuffer(offset_buffer, np.int32, len(text) + 1, 4 * text.offset)
        ends_in_digit = data.take(offsets[1:] - 1, mode="clip") - np.uint8(ord("0")) < 10
        text = text.filter(~ends_in_digit & (np.diff(offsets) <= _LONGEST_WORD))
    return bool(pc.any(pc.match_substring_regex(text, CANDIDATE)).as_py())


def _unlabelled_candidates(table: pa.Table, found: Bools) -> Iterator[Ints]:
    """Yield the few rows with nothing in one of the first columns, and the last row if it stands out."""
    for column in table.columns[: _LABEL_COLUMNS + 1]:
        if 0 < 4 * column.null_count < len(table):
            yield np.flatnonzero(cells.mask(column.is_null()) & ~found)
    for column in table.columns[:MOST_COLUMNS]:
        if is_text(column):
            text = encoded(column.combine_chunks())
            column = pc.binary_length(text.dictionary).take(text.indices)
        sizes = column.fill_null(0).to_numpy()
        if sizes[-1] > sizes[:-1].max():
            yield np.array([len(table) - 1])
            return


def _labelled(sheet: Sheet, place: int, rows: Ints, labels: Texts, known: Bools) -> Bools:
    """Return which of the candidates are summaries."""
    column = sheet.table.column(place)
    distinct, codes = np.unique(labels, return_inverse=True)
    total = np.array([bool(HAS_TOTAL.search(label)) for label in distinct])[codes]
    bare = np.array([bool(BARE.fullmatch(label)) for label in distinct])[codes]
    # Excel writes "Ward A Total" under the rows of Ward A.
    above = texts_at(column, np.maximum(rows - 1, 0))
    plain = bare | np.array(
        [bool(name) and name != label and name in label for name, label in zip(above, labels, strict=True)]
    )
    at_end = len(sheet.table) - rows == np.arange(len(rows), 0, -1)
    single = np.bincount(codes)[codes] == 1
    lacking = sheet.lacking(rows, place)
    out_of_place = plain & (lacking + at_end + sheet.holds_identifiers(place, rows) * (1 + total) >= 2)

    def confirm(chosen: Bools) -> Bools:
        blocks = RowRuns(sheet, rows[chosen], known)
        passed = out_of_place.copy()
        passed[chosen] |= blocks.follow_from_others() | (total[chosen] & blocks.are_totals())
        if (alone := (at_end & single & (bare | total))[chosen]).any():
            passed[chosen] |= alone & (blocks.are_typical() | (total[chosen] & blocks.counts.any(axis=1)))
        return np.asarray((np.bincount(codes, passed) >= 0.7 * np.bincount(codes))[codes])

    confirmed = confirm(np.ones(len(rows), dtype=bool))
    rare = np.bincount(codes)[codes] < 3
    if not confirmed.all() and (again := confirmed | (plain & (rare | total))).any() and not again.all():
        confirmed |= confirm(again)  # The other candidates are data, and so belong in the sums.
    runs = np.cumsum(np.diff(rows, prepend=-2) > 1)
    beside = np.isin(runs, runs[confirmed]) & rare & (bare | (total & (lacking > 0)))
    habit = confirmed.sum() >= max(2, len(rows) / 2)
    return np.asarray(confirmed | beside | (habit & plain & total))
