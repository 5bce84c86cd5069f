"""Work out a delimited file's separator, header and column types from its first rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from smr_client.reading import cells
from smr_client.reading.cells import Cell
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import clean_header, filled, find_header, is_blank

HEAD_ROWS = 500
_SEPARATORS = ("\t", ";", "|", ",")  # Commas last: they also turn up in numbers and in text.
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,8})")  # A float holds any 32-bit integer; a longer one is parsed as text.
csv.field_size_limit(2**31 - 1)


@dataclass(frozen=True)
class Dialect:
    separator: str
    header_line: int
    skipped_lines: int  # Those before the first row of data.
    header_cells: list[str]
    headers: list[str]  # One for each field of a data row.
    types: list[pa.DataType]
    decimal: str | None  # The mark that the columns typed as floats prove.
    titles: int
    spaced: bool  # A space follows each separator, so a quote does not open its field.


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the number of the line on which it ends."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        yield reader.line_num, row


def sniff(head: str, file: DataFile) -> Dialect | None:
    """Return the dialect of the text that starts with `head`, or None if that is blank."""
    hint = re.match(r'"?sep=(.)"?(?=[\r\n])', head)
    head = head[hint.end() :] if hint else head
    separator = file.settings.separator or (hint[1] if hint else _find_separator(head))
    given = file.settings.header_row
    numbered = list(islice(split_rows(io.StringIO(head, newline=""), separator), HEAD_ROWS + (given or 0)))
    rows = [row for _, row in numbered]
    if not any(map(filled, rows[(given or 1) - 1 :])):
        return None
    at = given - 1 if given else find_header(rows, file.name)
    body = [row for row in rows[at + 1 :] if not is_blank(row)]
    names = [clean_header(cell) for cell in rows[at]]
    names[:1] = [name.removeprefix("# ") for name in names[:1]]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else len(names)
    if width > len(names) and not any(filled(row[len(names) :]) for row in body):
        names += [""] * (width - len(names))
    elif width == len(names) + 1 and _has_row_names(body, width):
        names.insert(0, "")
    elif not any(names[width:]):
        names = names[:width]
    columns = [[row[place] for row in body if len(row) == len(names)] for place in range(len(names))]
    types, decimal = _guess_types(file, names, columns)
    titles = sum(bool(filled(row)) for row in rows[:at])
    spaced = separator == " " and "  " in head or f'{separator} "' in head  # noqa: RUF021
    first = next(
        (n for n in range(at + 1, len(rows)) if len(names) == 1 or file.every_row or not is_blank(rows[n])), at + 1
    )
    return Dialect(separator, numbered[at][0], numbered[first - 1][0], rows[at], names, types, decimal, titles, spaced)


def _has_row_names(body: list[list[str]], width: int) -> bool:
    """R's write.table gives each row a name, and the header no cell for it."""
    firsts = [row[0] for row in body]
    return all(len(row) == width for row in body) and len(set(firsts)) == len(firsts) > 1


def _find_separator(head: str) -> str:
    def agreement(separator: str) -> float:
        rows = islice(split_rows(io.StringIO(head, newline=""), separator), HEAD_ROWS // 5)
        widths = [len(row) for _, row in rows if filled(row)]
        width, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
        return count / len(widths) if width > 1 else 0.0

    scores = {separator: agreement(separator) for separator in _SEPARATORS if separator in head}
    best = max(scores, key=scores.__getitem__, default=",")
    return best if scores.get(best) or agreement(" ") < 0.9 else " "


def _guess_types(file: DataFile, names: list[str], columns: list[list[str]]) -> tuple[list[pa.DataType], str | None]:
    """Choose how to parse each column quickly. A wrong guess costs time, and changes no result.

    Only a column with a proven decimal mark is parsed as floats: that would lose leading zeros, and
    take 1.234 for a fraction.
    """
    types, marks, whole = [], {}, set()
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        values = {cell.strip() for cell in column} - set(cells.MISSING)
        seen = set(cells.classify(pa.array(values, pa.string())).tolist())
        settings = file.settings.for_header(name)[1]
        plain = not (settings.kind or settings.codes or settings.date_format or settings.not_missing)
        for mark, proof, doubt in ((".", Cell.POINT, Cell.EITHER_POINT), (",", Cell.COMMA, Cell.EITHER_COMMA)):
            fits = proof in seen and seen <= {proof, doubt, Cell.INTEGER} and settings.decimal in (None, mark)
            if plain and fits and not any(re.search(f"[^-+0-9eE{mark}]", value) for value in values):
                marks[place] = mark
        if plain and all(_INTEGER.fullmatch(value) for value in values) and values:
            whole.add(place)
        repeats = len(values) < len(column) / 2 and not seen <= {Cell.INTEGER}
        types.append(pa.dictionary(pa.int32(), pa.string()) if repeats else pa.string())
    decimal = Counter(marks.values()).most_common(1)[0][0] if marks else None
    floats = {place for place, mark in marks.items() if mark == decimal}
    quick = dict.fromkeys(floats, pa.float64())
    if 4 * len(whole) > len(names):  # Then one search for leading zeros costs less than converting each column.
        quick |= dict.fromkeys(whole, pa.int32())
    return [quick.get(place, kind) for place, kind in enumerate(types)], decimal
