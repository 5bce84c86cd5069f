"""Find the table among a sheet's or a text file's rows: its header, under any titles."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from smr_client.reading.cells import MISSING, WEAK_MISSING
from smr_client.reading.folder import DataFile
from smr_common.refusals import Code, Refusal

Row = Sequence[str]
_VALUE = re.compile(r"[+-]?[$\u20ac\u00a3]?[\d.,]*\d([eE][+-]?\d+| ?[%\u20ac])?|\d+[-/.]\d+[-/.]\d+([T ].*)?")
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__")
_ABSENT = frozenset(word.lower() for word in (*MISSING, *WEAK_MISSING))


def clean_header(text: str) -> str:
    """Return a column's name, or "" for an index column that has none."""
    name = " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f]", "", text)).split())
    return "" if _UNNAMED.fullmatch(name) else name


def filled(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def is_blank(row: Iterable[str]) -> bool:
    """Whether a row has nothing but marks for "missing", as a ruled line or an empty row of units has."""
    return all(cell.strip().strip("-") in MISSING for cell in row)


def is_absent(cell: str) -> bool:
    return cell.strip().lower() in _ABSENT


def is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell.strip()))


def has_values(row: Row) -> bool:
    return any(map(is_value, row))


def find_header(rows: Sequence[Row], name: str) -> int:
    """Return the index of the header among a file's first rows, of which at least one is not blank."""
    counts = [len(filled(row)) for row in rows]
    usual = sorted(count for count in counts if count)[sum(map(bool, counts)) * 3 // 4]

    def is_wide(index: int) -> bool:
        row = rows[index]
        after_index = len(row) > 1 and not row[0].strip() and counts[index] == len(row) - 1
        return counts[index] + after_index > usual / 2 and counts[index] > 0

    wide = [index for index in range(len(rows)) if is_wide(index)]
    header = wide[0]
    for following in wide[1:]:
        # A title may have several cells, but it is narrower than the header or stands apart from it.
        comment = rows[header][0].lstrip().startswith("# ")
        title = comment or following > header + 1 or counts[header] < counts[following] - (not rows[header][0])
        title |= counts[header] > max(map(len, rows[following:]))  # Its commas make it wider than the table.
        if not title or has_values(rows[following]) or _recurs(rows, following):
            break
        if not comment and not any(map(has_values, rows[following:])) and counts[header] >= counts[following]:
            break
        header = following
    if _looks_like_data(rows, header):
        raise Refusal(
            Code.NO_HEADER,
            detail=f"{name}, row {header + 1}: the first row looks like data. Add a header row, or if this is "
            f"one, set `header_row: {header + 1}` in dataset.yaml.",
        )
    return header


def require_names(row: Row, index: int, file: DataFile) -> None:
    """For a job with noise, where the rows below may not help to tell a header from data."""
    if not filled(row) or (has_values(row) and not file.settings.header_row):
        raise no_plain_header(index, file)


def no_plain_header(index: int, file: DataFile) -> Refusal:
    detail = f"{file.name}, row {index + 1} may be no header. For jobs with noise, set `header_row` in dataset.yaml."
    return Refusal(Code.NO_HEADER, detail=detail)


def _recurs(rows: Sequence[Row], index: int) -> int:
    """Count the cells of a row that appear again further down their columns."""
    below = [row for row in rows[index + 1 :] if row != rows[index]]
    return sum(
        any(row[place : place + 1] == [cell] for row in below) for place, cell in enumerate(rows[index]) if cell.strip()
    )


def _looks_like_data(rows: Sequence[Row], header: int) -> bool:
    """Column names can leave the site, so a row of values must never pass for them."""
    below = [row for row in rows[header + 1 :] if len(row) == len(rows[header])]
    numeric = (
        cell
        for place, cell in enumerate(rows[header])
        if cell.strip() not in ("", "NA") and 2 * sum(is_value(row[place]) for row in below) > len(below)
    )
    if first := next(numeric, ""):
        return is_value(first) and all(map(is_value, numeric))
    return 2 * _recurs(rows, header) > len(filled(rows[header])) or all(map(is_value, filled(rows[header])))
