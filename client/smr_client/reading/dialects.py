"""Work out a delimited file's separator, header and column types from its first rows."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.codes import may_be_diagnoses, may_be_lists
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import filled, find_header, is_blank
from smr_client.reading.headings import read_heading
from smr_client.reading.layouts import HEAD_ROWS, Delimited, Layout, find_layout
from smr_client.reading.missing_codes import depend_on_decimal_mark

_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,8})")  # A float holds any 32-bit integer; a longer one is parsed as text.


@dataclass(frozen=True)
class Dialect:
    layout: Layout
    header_line: int
    skipped_lines: int  # Those before the first row of data.
    header_rows: list[list[str]]
    headers: list[str]  # One for each field of a data row.
    first_rows: list[list[str]]
    types: list[pa.DataType]
    decimal: str | None  # The mark that the columns typed as floats prove.
    warnings: list[str]
    is_plain: bool  # Arrow splits its rows rightly.


def sniff(head: str, file: DataFile) -> Dialect | None:
    """Return the dialect of the text that starts with `head`, or None if that is blank."""
    settings = file.settings
    hint = re.match(r'"?sep=(.)"?(?=[\r\n])', head)
    head = head[hint.end() :] if hint else head
    layout, ruled = find_layout(head, settings.separator or (hint[1] if hint else None))
    given = settings.header_row or (None if ruled is None else ruled + 1)
    wanted = HEAD_ROWS + max(given or 0, settings.data_row or 0)
    numbered = list(islice(layout.rows(io.StringIO(head, newline="")), wanted))
    rows = [row for _, row in numbered]
    if not any(map(filled, rows[(given or 1) - 1 :])):
        return None
    at = given - 1 if given else find_header(rows, file.name)
    heading = read_heading(rows, at, settings, settings.all_missing_codes())
    stop = min(heading.stop, len(rows))
    body = [row for row in rows[stop:] if not is_blank(row)]
    names = _field_names(heading.names, body)
    columns = [[row[place] for row in body if len(row) == len(names)] for place in range(len(names))]
    types, decimal = _guess_types(file, names, columns)
    # Where a space follows each separator, a quote does not open its field.
    spaced = (layout.separator == " " and "  " in head) or f'{layout.separator} "' in head

    def is_row(row: list[str]) -> bool:
        if file.every_row:
            return not (filled(row) and all(re.fullmatch("-{2,}", cell) for cell in filled(row)))
        return len(names) == 1 or not is_blank(row)

    first = next((index for index in range(stop, len(rows)) if is_row(rows[index])), stop)
    return Dialect(
        layout=layout,
        header_line=numbered[at][0],
        skipped_lines=numbered[first - 1][0],
        header_rows=[row for row in rows[heading.start : stop] if filled(row)],
        headers=names,
        first_rows=body,
        types=types,
        decimal=decimal,
        warnings=heading.warnings(rows),
        is_plain=layout == Delimited(layout.separator) and not spaced,
    )


def _field_names(header: list[str], body: list[list[str]]) -> list[str]:
    names = [name.removeprefix("# ") for name in header[:1]] + header[1:]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    if width > len(names) and not any(filled(row[len(names) :]) for row in body):
        return names + [""] * (width - len(names))
    if width == len(names) + 1 and _has_row_names(body, width):
        return ["", *names]
    return names if any(names[width:]) or any(len(row) == len(names) for row in body) else names[:width]


def _has_row_names(body: list[list[str]], width: int) -> bool:
    """R's write.table gives each row a name, and the header no cell for it."""
    firsts = [row[0] for row in body]
    return all(len(row) == width for row in body) and len(set(firsts)) == len(firsts) > 1


def _guess_types(file: DataFile, names: list[str], columns: list[list[str]]) -> tuple[list[pa.DataType], str | None]:
    """Choose how to parse each column quickly. A wrong guess costs time, and changes no result.

    Only a column with a proven decimal mark is parsed as floats: that would lose leading zeros, and
    take 1.234 for a fraction.
    """
    types, marks, whole = [], {}, set()
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        values = {cell.strip() for cell in column} - set(cells.MISSING)
        are_whole = bool(values) and all(map(_INTEGER.fullmatch, values))
        seen = {Cell.INTEGER} if are_whole else set(cells.classify(pa.array(values, pa.string())).tolist())
        settings = file.settings.for_header(name)[1]
        plain = not (settings.kind or settings.codes or settings.date_format or settings.not_missing or settings.origin)
        plain &= not (depend_on_decimal_mark(settings.missing) or may_be_lists(values) or may_be_diagnoses(values))
        for mark, proof, doubt in ((".", Cell.POINT, Cell.EITHER_POINT), (",", Cell.COMMA, Cell.EITHER_COMMA)):
            fits = proof in seen and seen <= {proof, doubt, Cell.INTEGER} and settings.decimal in (None, mark)
            if plain and fits and not any(re.search(f"[^-+0-9eE{mark}]", value) for value in values):
                marks[place] = mark
        if plain and are_whole:
            whole.add(place)
        repeats = len(values) < len(column) / 2 and not seen <= {Cell.INTEGER}
        types.append(pa.dictionary(pa.int32(), pa.string()) if repeats else pa.string())
    decimal = Counter(marks.values()).most_common(1)[0][0] if marks else None
    floats = {place for place, mark in marks.items() if mark == decimal}
    quick = dict.fromkeys(floats, pa.float64())
    if 4 * len(whole) > len(names):  # Then one search for leading zeros costs less than converting each column.
        quick |= dict.fromkeys(whole, pa.int32())
    return [quick.get(place, kind) for place, kind in enumerate(types)], decimal
