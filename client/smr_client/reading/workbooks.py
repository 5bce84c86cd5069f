"""Read the one table in a spreadsheet."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import python_calamine
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum, ZipError

from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.dates import EXCEL_1904_ORIGIN, EXCEL_ORIGIN
from smr_client.reading.encodings import decode, open_lines, open_text
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import filled, find_header, is_blank, no_plain_header, require_names
from smr_client.reading.headings import read_heading
from smr_client.reading.layouts import HEAD_ROWS
from smr_client.reading.markup import MarkupTable, read_markup
from smr_client.reading.missing_codes import missing_numbers
from smr_client.reading.raw_columns import unmistakable
from smr_client.reading.source import Source, batch_rows
from smr_client.reading.trailers import count_trailer, without_words
from smr_common.refusals import Code, Refusal

_DATES_FROM_1904 = re.compile(rb"""date1904=["'](1|true)|date-value=["']1904""")
_XLS_DATES_FROM_1904 = b"\x22\x00\x02\x00\x01\x00"  # The DATEMODE record.
_MOST_TITLES = 5


def open_workbook(file: DataFile) -> Source:
    warnings: list[str] = []
    try:
        try:
            grid = _read_sheet(partial(_open, file.path), file, warnings)
        except ZipError:
            grid = _read_sheet(lambda: CalamineWorkbook.from_filelike(_repacked(file.path)), file, warnings)
        origin = EXCEL_1904_ORIGIN if _counts_from_1904(file.path) else EXCEL_ORIGIN
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(error) from None
    return _source(file, grid, "workbook, sheet", origin, warnings)


def open_markup(file: DataFile) -> Source:
    if file.cell_by_cell:
        with open_lines(file.path, file.settings.encoding) as lines:
            text = lines.read()
    else:
        with open_text(file.path, file.settings.encoding)[0] as stream:
            text = decode(stream.read(), file.name, file.settings.encoding)[0]
    grids = {grid.name: grid for grid in read_markup(text)}
    if not grids:
        raise ValueError("it is a web page or XML with no table in it")
    warnings: list[str] = []
    name = _choose_sheet(file, list(grids), {name: grid.rows[:HEAD_ROWS] for name, grid in grids.items()}, warnings)
    return _source(file, grids[name] if name else None, "HTML or XML, table", EXCEL_ORIGIN, warnings)


def _open(path: Path) -> CalamineWorkbook:
    """By its ending, and failing that by its content, since the ending may be wrong."""
    try:
        return CalamineWorkbook.from_path(path)
    except CalamineError as error:
        try:
            return CalamineWorkbook.from_filelike(
                _repacked(path) if zipfile.is_zipfile(path) else io.BytesIO(path.read_bytes())
            )
        except CalamineError:
            raise error from None


def _repacked(path: Path) -> io.BytesIO:
    """Calamine rejects an archive whose two lists of members differ in a time. Python checks the content instead."""
    copy = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy, "w") as new:
        for name in dict.fromkeys(old.namelist()):
            new.writestr(name, old.read(name))
    copy.seek(0)
    return copy


def _counts_from_1904(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(2**14)
    if not start.startswith(b"PK"):
        return _XLS_DATES_FROM_1904 in start
    with zipfile.ZipFile(path) as archive:
        for name in {"xl/workbook.xml", "content.xml"}.intersection(archive.namelist()):
            with archive.open(name) as member:
                return bool(_DATES_FROM_1904.search(member.read(2**18)))
    return False


def _read_sheet(open_book: Callable[[], CalamineWorkbook], file: DataFile, warnings: list[str]) -> MarkupTable | None:
    with open_book() as book:
        sheets = {
            sheet.name: _sheet(book, sheet.name)
            for sheet in (book.sheets_metadata if file.settings.sheet is None else ())
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        }
        heads = {name: sheet.to_python(nrows=HEAD_ROWS) for name, (sheet, _) in sheets.items() if sheet.height}
        name = _choose_sheet(file, book.sheet_names, heads, warnings)
        if name is None:
            return None
        sheet, merges = sheets[name] if name in sheets else _sheet(book, name)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        return MarkupTable(name, rows, merges)


def _sheet(book: CalamineWorkbook, name: str) -> tuple[CalamineSheet, list[tuple[tuple[int, int], tuple[int, int]]]]:
    """Return the sheet with its merged cells. From 0.12 on, calamine wants to be asked for those."""
    if not hasattr(python_calamine, "MergedCellsNotSupported"):
        sheet = book.get_sheet_by_name(name)
        return sheet, sheet.merged_cell_ranges or []
    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        return sheet, sheet.merged_cell_ranges
    except python_calamine.MergedCellsNotSupported:  # As in an .ods file.
        return book.get_sheet_by_name(name, load_merged_cells=False), []


def _choose_sheet(
    file: DataFile, names: list[str], heads: dict[str, list[list[Any]]], warnings: list[str]
) -> str | None:
    if file.settings.sheet is not None:
        if file.settings.sheet not in names:
            detail = (
                f"{file.name} has no sheet {file.settings.sheet!r}, only {', '.join(names)}. {_remedy(file, names)}"
            )
            raise Refusal(Code.BAD_DATASET_FILE, detail=detail)
        return file.settings.sheet
    tables = [name for name, head in heads.items() if not file.cell_by_cell and _has_table(head)] or list(heads)
    if len(tables) > 1:
        detail = f"{file.name} has a table on each of the sheets {', '.join(tables)}. {_remedy(file, tables)}"
        raise Refusal(Code.AMBIGUOUS_TABLE, detail=detail)
    warnings += [f"passed over the sheet {name}" for name in names if tables and name != tables[0]]
    return tables[0] if tables else None


def _remedy(file: DataFile, sheets: list[str]) -> str:
    return f"Set `sheet` in dataset.yaml, as in `files: {{{file.name!r}: {{sheet: {next(iter(sheets), '')!r}}}}}`."


def _has_table(head: list[list[Any]]) -> bool:
    """A cover sheet or a code book has few rows with a number in them."""
    rows = [filled(_texts(row)) for row in head]
    return sum(len(row) > 1 and any(cell[-1].isdigit() for cell in row) for row in rows) > 2


def _source(file: DataFile, grid: MarkupTable | None, description: str, origin: date, warnings: list[str]) -> Source:
    settings, rows = file.settings, grid.rows if grid else []
    given = settings.header_row
    head = [_texts(row) for row in rows[: HEAD_ROWS + max(given or 0, settings.data_row or 0)]]
    if grid is None or not any(map(filled, head[(given or 1) - 1 :])):
        return Source("empty workbook", [], [])
    left = min(next(place for place, cell in enumerate(row) if cell.strip()) for row in head if filled(row))
    if file.cell_by_cell:
        at = given - 1 if given else _first_names(head, file)
        require_names(head[at], at, file)
    else:
        at = given - 1 if given else find_header([row[left:] for row in head], file.name)
    # A name is often merged down over the rows of a header that has groups.
    spans = [(top, bottom + 1) for (top, _), (bottom, _) in grid.merges if top <= at <= bottom < top + 4]
    merged = range(min(top for top, _ in spans), max(stop for _, stop in spans)) if spans else range(0)
    if file.cell_by_cell:
        head = head[: max(at + 1, merged.stop, (settings.data_row or 0) - 1)]
    heading = read_heading(head, at, settings, settings.all_missing_codes(), merged)
    headers = heading.names
    for (top, column), (bottom, _) in grid.merges:
        for row in rows[top + 1 : bottom + 1] if top >= heading.stop and column < len(headers) else ():
            row[column] = rows[top][column]  # A merged cell shows its value beside each of its rows.
    tail = [_texts(row)[left:] for row in rows[heading.stop :][-HEAD_ROWS:]]
    totals = settings.summary_rows == "drop"
    trailer = 0 if file.cell_by_cell else count_trailer(tail, sum(map(bool, headers)), totals)
    warnings += heading.warnings(head)
    if file.every_row:
        typed = [settings.for_header(header)[1].is_typed for header in headers]
        rows[len(rows) - trailer :] = [list(without_words(_texts(row), typed)) for row in rows[len(rows) - trailer :]]
        trailer = 0
    elif count := sum(bool(filled(row)) for row in tail[::-1][:trailer]):
        warnings.append(f"passed over {count} row(s) of notes or totals at the end")
    header_rows = [row for row in rows[heading.start : heading.stop] if filled(_texts(row))]
    numbers = [
        number
        for number in range(heading.stop, len(rows) - trailer)
        if rows[number] not in header_rows and (file.every_row or not is_blank(map(str, rows[number])))
    ]
    step = batch_rows(len(headers))
    blanks = [_coded_dates(settings.for_header(header)[1], origin) for header in headers]
    return Source(
        format=f"{description} {grid.name}",
        headers=headers,
        batches=(
            partial(_table, [rows[number] for number in numbers[start : start + step]], blanks, file.cell_by_cell)
            for start in range(0, len(numbers), step)
        ),
        locate=lambda row: f"row {numbers[row] + 1}",
        warnings=warnings,
        origin=origin,
        may_have_summaries=True,
    )


def _first_names(head: list[list[str]], file: DataFile) -> int:
    """Return the header's index, going by no row below it. A title is a row whose only cell has several words."""
    first, *rest = (index for index, row in enumerate(head) if filled(row))
    if len(cells := filled(head[first])) > 1 or " " not in cells[0]:
        return first
    for index in rest[:_MOST_TITLES]:
        if len(filled(head[index])) > 1:
            return index
    raise no_plain_header(first, file)


def _coded_dates(settings: ColumnSettings, origin: date) -> set[date]:
    """Return the days that the numbers under `missing` become in a cell with the format of a date."""
    counts = (
        count for count in missing_numbers(settings.missing, ".").tolist() if 0 < count <= (date.max - origin).days
    )
    return {origin + timedelta(count + (origin == EXCEL_ORIGIN and count < 60)) for count in counts}  # No 1900-02-29.


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return unmistakable(cell)
    if isinstance(cell, timedelta):
        return f"{cell.days} days {cell - timedelta(cell.days)}"
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _texts(row: Sequence[object]) -> list[str]:
    return [_text(cell) for cell in row]


def _without_zeros(column: Sequence[Any], blanks: set[date], cell_by_cell: bool) -> Sequence[Any]:
    """A cell with the format of a date shows zero, and any negative code, as midnight."""
    if not cell_by_cell and not any(isinstance(cell, date) for cell in column):
        return column
    days = (cell.date() if isinstance(cell, datetime) else cell for cell in column)
    return ["" if day in blanks or day == time() else cell for day, cell in zip(days, column, strict=True)]


def _table(rows: list[list[Any]], blanks: list[set[date]], cell_by_cell: bool) -> pa.Table:
    arrays = []
    for cells, coded_days in zip(zip(*rows, strict=True), blanks, strict=True):
        column = _without_zeros(cells, coded_days, cell_by_cell)
        if not cell_by_cell and all(type(cell) in (float, int) or cell == "" for cell in column):
            arrays.append(pa.array([None if cell == "" else float(cell) for cell in column], pa.float64()))
        else:
            text = pa.array([_text(cell) or None for cell in column], pa.string())
            coded = text.dictionary_encode()
            arrays.append(coded if 2 * len(coded.dictionary) < len(text) else text)
    return pa.table(arrays, names=[str(place) for place in range(len(arrays))])
