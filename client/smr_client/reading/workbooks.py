"""Read the one table in a spreadsheet."""

from collections.abc import Sequence
from datetime import date
from functools import partial
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from smr_client.reading.dialects import HEAD_ROWS
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header, count_trailer, filled, find_header, is_blank
from smr_client.reading.raw_columns import unmistakable
from smr_client.reading.source import Source, batch_rows
from smr_common.refusals import Code, Refusal


def open_workbook(file: DataFile) -> Source:
    warnings: list[str] = []
    try:
        with CalamineWorkbook.from_path(file.path) as book:
            sheet = _choose_sheet(book, file, warnings)
            rows: list[list[Any]] = sheet.to_python(skip_empty_area=False) if sheet else []
    except CalamineError as error:
        raise ValueError(error) from None
    given = file.settings.header_row
    head = [_texts(row) for row in rows[: HEAD_ROWS + (given or 0)]]
    if sheet is None or not any(map(filled, head[(given or 1) - 1 :])):
        return Source("empty workbook", [], [])
    left = sheet.start[1] if sheet.start else 0
    at = given - 1 if given else find_header([row[left:] for row in head], file.name)
    headers = [clean_header(cell) for cell in head[at]]
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if top > at else ():
            row[column] = rows[top][column]  # A merged cell shows its value beside each of its rows.
    tail = [_texts(row)[left:] for row in rows[at + 1 :][-HEAD_ROWS:]]
    trailer = 0 if file.every_row else count_trailer(tail, sum(map(bool, headers)))
    for place, others in (("above the header", head[:at]), ("of notes or totals at the end", tail[::-1][:trailer])):
        if count := sum(bool(filled(row)) for row in others):
            warnings.append(f"passed over {count} row(s) {place}")
    numbers = [
        number
        for number in range(at + 1, len(rows) - trailer)
        if rows[number] != rows[at] and (file.every_row or not is_blank(map(str, rows[number])))
    ]
    step = batch_rows(len(headers))
    return Source(
        format=f"workbook, sheet {sheet.name}",
        headers=headers,
        batches=(
            partial(_table, [rows[number] for number in numbers[start : start + step]])
            for start in range(0, len(numbers), step)
        ),
        locate=lambda row: f"row {numbers[row] + 1}",
        warnings=warnings,
    )


def _choose_sheet(book: CalamineWorkbook, file: DataFile, warnings: list[str]) -> CalamineSheet | None:
    if file.settings.sheet is not None:
        if file.settings.sheet not in book.sheet_names:
            detail = f"{file.name} has no sheet {file.settings.sheet!r}, only {', '.join(book.sheet_names)}."
            raise Refusal(Code.BAD_DATASET_FILE, detail=detail)
        return book.get_sheet_by_name(file.settings.sheet)
    sheets = [
        book.get_sheet_by_name(sheet.name)
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    sheets = [sheet for sheet in sheets if sheet.height]
    tables = [sheet for sheet in sheets if _has_table(sheet)] or sheets
    if len(tables) > 1:
        names = ", ".join(sheet.name for sheet in tables)
        detail = f"{file.name} has a table on each of the sheets {names}. Set `sheet` in dataset.yaml."
        raise Refusal(Code.AMBIGUOUS_TABLE, detail=detail)
    warnings += [f"passed over the sheet {name}" for name in book.sheet_names if tables and name != tables[0].name]
    return tables[0] if tables else None


def _has_table(sheet: CalamineSheet) -> bool:
    """A cover sheet or a code book has few rows with a number in them."""
    rows = [filled(_texts(row)) for row in sheet.to_python(nrows=HEAD_ROWS)]
    return sum(len(row) > 1 and any(cell[-1].isdigit() for cell in row) for row in rows) > 2


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return unmistakable(cell)
    return cell.isoformat() if isinstance(cell, date) else str(cell)


def _texts(row: Sequence[object]) -> list[str]:
    return [_text(cell) for cell in row]


def _table(rows: list[list[Any]]) -> pa.Table:
    arrays = []
    for column in zip(*rows, strict=True):
        if all(type(cell) in (float, int) or cell == "" for cell in column):
            arrays.append(pa.array([None if cell == "" else float(cell) for cell in column], pa.float64()))
        else:
            arrays.append(pa.array(_texts(column), pa.string()))
    return pa.table(arrays, names=[str(place) for place in range(len(arrays))])
