"""Tell a row that leaves out its trailing empty fields from one that lost a field, which shifts the rest."""

import re
from collections.abc import Sequence
from enum import Enum, auto

from smr_client.reading.headers import Row, is_absent, is_value

_ENOUGH_ROWS = 10


class RowForm(Enum):
    WHOLE = auto()
    FRACTION = auto()
    DATE = auto()
    WORD = auto()


def _form(cell: str) -> RowForm:
    if not is_value(cell):
        return RowForm.WORD
    if re.match(r"\s*\d+([-/.])\d+\1\d+", cell):
        return RowForm.DATE
    return RowForm.FRACTION if re.search(r"[.,]\d", cell) else RowForm.WHOLE


def column_forms(rows: Sequence[Row], width: int) -> list[set[RowForm]]:
    """Return the forms that each column's cells have, in the rows that are whole if there are enough."""
    whole = [row for row in rows if len(row) == width]
    forms: list[set[RowForm]] = [set() for _ in range(width)]
    for row in whole if len(whole) >= _ENOUGH_ROWS else rows:
        for seen, cell in zip(forms, row, strict=False):
            if not is_absent(cell):
                seen.add(_form(cell))
    return [seen | {RowForm.WHOLE} if RowForm.FRACTION in seen else seen for seen in forms]


def is_in_place(row: Row, forms: Sequence[set[RowForm]], missing: set[str]) -> bool:
    return all(
        not seen or is_absent(cell) or cell.strip() in missing or _form(cell) in seen
        for cell, seen in zip(row, forms, strict=False)
    )
