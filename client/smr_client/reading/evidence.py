"""Count what a column's cells look like, batch by batch, so that its kind rests on all rows."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import ORDERS, read_dates
from smr_client.reading.missing_codes import missing_days, missing_numbers
from smr_client.reading.placeholders import DateRange
from smr_client.reading.raw_columns import PROBE, codes_of, encoded, is_dated, is_text, whole_numbers, widened
from smr_client.reading.source import MOST_LABELS
from smr_client.reading.times import stored_times
from smr_common.arrays import Bools, Floats

Example = tuple[int, str]  # A row, and the text in it.


@dataclass
class FormatClues:
    missing: int = 0
    counts: Counter[Cell] = field(default_factory=Counter)
    first: dict[Cell, Example] = field(default_factory=dict)
    words: dict[str, int] = field(default_factory=dict)  # Text that is no number, each with its first row.
    numbers: dict[str, int] = field(default_factory=dict)  # Likewise for numbers written as text.
    weak: Counter[str] = field(default_factory=Counter)
    stored: list[Floats] = field(default_factory=list)  # A glimpse of each batch that holds plain numbers.
    bad_dates: dict[str, Example] = field(default_factory=dict)  # By the form that fails on it.
    open_date: Example | None = None  # One that reads both day first and month first.
    dates: DateRange = field(default_factory=DateRange)
    used_codes: set[str] = field(default_factory=set)  # The keys of `codes` in dataset.yaml that some cell has.
    unsupported: bool = False
    typed: bool = False  # The file says that this is text.
    long_integers: bool = False  # The file has numbers, which were made text to keep their digits.
    single_precision: bool = False
    overflows: bool = False  # `scale` and `offset` make a number infinite.
    units: dict[str, Example] = field(default_factory=dict)  # Per cent and currency signs; "" for none beside them.
    with_unit: int = 0  # Zeros count, since they need none.
    # Text that has the value of a code for missing, by the decimal mark or form of date under which it does.
    coded: Counter[tuple[str, str]] = field(default_factory=Counter)

    def add(self, later: "FormatClues", start: int) -> None:
        """Take in the evidence of a later batch, which begins at row `start`."""
        self.missing += later.missing
        self.counts.update(later.counts)
        self.weak.update(later.weak)
        self.coded.update(later.coded)
        self.with_unit += later.with_unit
        self.units = {unit: (row + start, text) for unit, (row, text) in later.units.items()} | self.units
        self.dates.add(later.dates, start)
        self.used_codes |= later.used_codes
        self.unsupported |= later.unsupported
        self.typed |= later.typed
        self.long_integers |= later.long_integers
        self.single_precision |= later.single_precision
        self.overflows |= later.overflows
        self.stored += later.stored[: max(0, PROBE - len(self.stored))]
        self.first = {cell: (row + start, text) for cell, (row, text) in later.first.items()} | self.first
        self.bad_dates = {f: (row + start, text) for f, (row, text) in later.bad_dates.items()} | self.bad_dates
        if later.open_date and not self.open_date:
            self.open_date = (later.open_date[0] + start, later.open_date[1])
        for ours, theirs in ((self.words, later.words), (self.numbers, later.numbers)):
            for text, row in theirs.items() if len(ours) < MOST_LABELS else ():
                ours.setdefault(text, row + start)

    def count(self, *kinds: Cell) -> int:
        return sum(self.counts[cell] for cell in kinds)

    def seems_constant(self) -> bool:
        """Going by its text, its dates, and a glimpse of its stored numbers."""
        if self.dates.earliest <= self.dates.latest:
            return self.dates.earliest == self.dates.latest
        return len(self.words) + len(self.numbers) + len(np.unique(np.concatenate([[], *self.stored]))) == 1

    def example(self, *kinds: Cell) -> Example | None:
        return min((self.first[cell] for cell in kinds if cell in self.first), default=None)


def gather(array: pa.Array, settings: ColumnSettings, stored: pa.DataType | None) -> tuple[pa.Array, FormatClues]:
    """Return the raw column in the form best to store, and what it shows. `stored` is its type, if the file has one."""
    evidence = FormatClues(missing=array.null_count, single_precision=array.type == pa.float32())
    if is_text(array) and stored is not None and not (settings.codes or settings.origin):
        evidence.long_integers = pa.types.is_integer(stored) or pa.types.is_decimal(stored)
        evidence.typed = not evidence.long_integers
    elif is_text(array) and not (settings.kind or settings.date_format):
        array = whole_numbers(array)
    array = widened(array)
    if not is_text(array):
        cell = Cell.DATE if is_dated(array) else Cell.TRUTH if array.type == pa.bool_() else Cell.INTEGER
        evidence.counts[cell] = len(array) - array.null_count
        if cell is Cell.DATE:
            evidence.dates = DateRange.of(np.floor(stored_times(array)[0]))
        if cell is Cell.INTEGER:
            evidence.stored.append(array.slice(0, PROBE).to_numpy(zero_copy_only=False).copy())
            if settings.scaling:
                evidence.overflows = settings.scaling.overflows(array.to_numpy(zero_copy_only=False))
    elif not settings.kind and not settings.date_format and (probe := _free_text(array)):
        evidence.counts[Cell.WORD] = len(array) - array.null_count
        evidence.words = probe
        evidence.first[Cell.WORD] = min((row, text) for text, row in probe.items())
    else:
        array = encoded(array)
        _gather_text(array, settings, evidence)
    return array, evidence


def _free_text(array: pa.Array) -> dict[str, int]:
    """Return rows from all over a column of names or notes, which is plainly text; else nothing."""
    if pa.types.is_dictionary(array.type) or len(array) < 16 * MOST_LABELS:
        return {}
    rows = np.linspace(0, len(array) - 1, 4 * PROBE).astype(np.intp)
    probe = cells.trimmed(array.take(rows)).fill_null("")
    words = (cells.classify(probe) == Cell.WORD) & ~cells.among(probe, cells.MISSING)
    found = dict(zip(probe.filter(words).to_pylist(), rows[words].tolist(), strict=True))
    return found if len(found) > 3 * PROBE else {}


def _gather_text(array: pa.DictionaryArray, settings: ColumnSettings, evidence: FormatClues) -> None:
    text = cells.trimmed(array.dictionary)
    codes = codes_of(array, len(text))
    counts = np.bincount(codes, minlength=len(text) + 1)[:-1]
    first_rows = np.zeros(len(text) + 1, dtype=np.int32)
    first_rows[codes[::-1]] = np.arange(len(codes) - 1, -1, -1, dtype=np.int32)

    def example(chosen: Bools) -> Example:
        index = np.flatnonzero(chosen)[first_rows[:-1][chosen].argmin()]
        return int(first_rows[index]), text[index].as_py()

    classes = cells.classify(text)
    kept = cells.among(text, settings.not_missing) & (classes != Cell.DATE)
    absent = cells.among(text, cells.MISSING) & ~kept
    evidence.missing += int(counts[absent].sum())
    present = (counts > 0) & ~absent
    classes[kept] = Cell.WORD
    classes[kept & cells.mask(pc.match_substring_regex(text, r"^\d{4}-\d\d-\d\d"))] = Cell.DATE  # A zero date.
    if settings.date_format:
        classes[classes != Cell.WEAK_MISSING] = Cell.DATE
    for cell in map(Cell, np.unique(classes[present])):
        chosen = present & (classes == cell)
        evidence.counts[cell] = int(counts[chosen].sum())
        evidence.first[cell] = example(chosen)
        some = np.flatnonzero(chosen)[:MOST_LABELS]
        values = text.take(some).to_pylist()
        known = evidence.numbers if cell in cells.NUMERIC else evidence.words
        known.update(zip(values, first_rows[some].tolist(), strict=True))
        if cell is Cell.WEAK_MISSING:
            for value, count in zip(values, counts[some].tolist(), strict=True):
                evidence.weak[value] += count

    def note_codes(reading: str, chosen: Bools) -> None:
        for value, count in zip(text.filter(chosen).to_pylist(), counts[chosen].tolist(), strict=True):
            evidence.coded[reading, value] += count

    numeric = present & np.isin(classes, cells.NUMERIC)
    if numeric.any() and (units := cells.units_of(text)) is not None:
        bare = numeric & cells.among(units, ("",)) & (cells.read_numbers(text, ".") != 0)
        for unit in filter(None, units.filter(numeric).unique().to_pylist()):
            evidence.units[unit] = example(numeric & cells.among(units, (unit,)))
        evidence.with_unit = int(counts[numeric & ~bare].sum())
        if evidence.units and bare.any():
            evidence.units[""] = example(bare)
    for mark in ".," if settings.missing and numeric.any() else "":
        note_codes(mark, numeric & np.isin(cells.read_numbers(text, mark), missing_numbers(settings.missing, mark)))
    if settings.scaling and numeric.any():
        mark = settings.decimal or ("," if evidence.count(Cell.COMMA) else ".")
        numbers = cells.read_numbers(text.filter(numeric), mark)
        evidence.overflows = settings.scaling.overflows(np.setdiff1d(numbers, missing_numbers(settings.missing, mark)))
    dates = present & (classes == Cell.DATE)
    if dates.any():
        readings = []
        for form in (settings.date_format,) if settings.date_format else ORDERS:
            readings.append(np.zeros(len(text)))
            readings[-1][dates] = read_dates(text.filter(dates), form)
            if settings.missing:
                note_codes(form, dates & np.isin(readings[-1], missing_days(settings.missing, form)))
            if np.isnan(readings[-1]).any():
                evidence.bad_dates[form] = example(np.isnan(readings[-1]))
        differ = np.abs(readings[0] - readings[-1]) > 0
        evidence.open_date = example(differ) if differ.any() else None
        evidence.dates = DateRange.of(np.append(np.where(dates, np.fmin.reduce(readings), np.nan), np.nan)[codes])
