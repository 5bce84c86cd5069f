"""The notes and totals under a table."""

import re
from collections.abc import Sequence

from smr_client.reading.headers import Row, filled, is_absent, is_value
from smr_client.reading.summary_labels import BARE, HAS_TOTAL

_NOTE = re.compile(
    r"([*\u2020\u2021\u00a7\u00a9\u00b9\u00b2\u00b3]+|\(?[a-z1-9]\)|\[\d\]) ?[^\W\d]"
    r"|(foot)?notes?\b.*:"
    r"|(data )?(sources?|quelle|fuente|fonte|bron|hinweis|anmerkung|abbreviations|legend|key|n\.?b\.?) ?:",
    re.IGNORECASE,
)


def count_trailer(rows: Sequence[Row], width: int, totals: bool = True) -> int:
    """Count the rows at the end that are blank, a note, or with `totals` a labelled total."""
    for count, row in enumerate(reversed(rows)):
        cells = filled(row)
        above = rows[: len(rows) - count - 1]
        if not cells or (not cells[0].strip("\x1a") and len(cells) == 1):
            continue
        apart = any(not filled(other) for other in above[-3:]) and len(cells) <= width / 2
        lone = len(cells) == 1 < width and bool(row[0].strip())
        remark = not is_value(cells[0]) and (apart or lone or cells[0].startswith("# ") or _is_prose(row, above, width))
        repeated = any(cells[0] in filled(other) for other in above)
        if repeated or not (remark or (totals and _is_total(row, above))):
            return count
    return len(rows)


def _column(rows: Sequence[Row], place: int) -> list[str]:
    return [row[place].strip() for row in rows if place < len(row) and not is_absent(row[place])]


def _mostly_values(cells: list[str]) -> bool:
    return 4 * sum(map(is_value, cells)) > 3 * len(cells)


def _is_total(row: Row, above: Sequence[Row]) -> bool:
    """A row that has all the text and dates of the others may be data. Its numbers are left to settle that."""
    label, *rest = filled(row)
    described = any(not is_absent(cell) and not is_value(cell) for cell in rest)
    return bool(BARE.fullmatch(label) and HAS_TOTAL.search(label)) and not described and bool(above or rest)


def _is_prose(row: Row, above: Sequence[Row], width: int) -> bool:
    """Whether the row is a sentence that its commas have cut into cells."""
    first, cells = row[0].strip(), filled(row)
    words = len(" ".join(cells).split())
    strays = sum(
        not is_absent(cell) and not is_value(cell) and _mostly_values(_column(above, place))
        for place, cell in enumerate(row)
    )
    ends_early = len(row) != width or not row[-1].strip()
    if not first or words < 3:
        return False
    if _NOTE.match(first):
        return ends_early or strays > 0
    usual = sorted(len(cell.split()) for cell in _column(above, 0)) or [words]
    wordy = len(first.split()) > usual[len(usual) * 9 // 10] or (strays > 0 and words > len(cells) + 1)
    values = sum(map(is_value, cells))
    if not ends_early:
        return wordy and strays > 0 and not values and words > len(cells) + 1
    return wordy and values <= 1 and (strays > 0 or len(first.split()) > usual[len(usual) * 9 // 10] + 1)


def without_words(row: Row, typed: Sequence[bool]) -> list[str]:
    """Return a note or a total as a row of data, with nothing where a word stands in a column that is not text."""
    cells = [*row, *[""] * len(typed)]
    return ["" if strict and not is_value(cell) else cell for cell, strict in zip(cells, typed, strict=False)]
