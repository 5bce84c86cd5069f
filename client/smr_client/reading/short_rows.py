"""Tell a row that leaves out its trailing empty fields from one that lost a field, which shifts the rest."""

import re
from collections.abc import Sequence
from enum import Enum, auto

from smr_client.reading.headers import Row, is_absent, is_value

_ENOUGH_ROWS = 10


class Form(Enum):
    WHOLE = auto()
    FRACTION = auto()
    DATE = auto()
    WORD = auto()


def _form(cell: str) -> Form:
    if not is_value(cell):
        return Form.WORD
    if re.match(r"\s*\d+([-/.])\d+\1\d+", cell):
        return Form.DATE
    return Form.FRACTION if re.search(r"[.,]\d", cell) else Form.WHOLE


def column_forms(rows: Sequence[Row], width: int) -> list[set[Form]]:
    """Return the forms that each column's cells have, in the rows that are whole if there are enough."""
    whole = [row for row in rows if len(row) == width]
    forms: list[set[Form]] = [set() for _ in range(width)]
    for row in whole if len(whole) >= _ENOUGH_ROWS else rows:
        for seen, cell in zip(forms, row, strict=False):
            if not is_absent(cell):
                seen.add(_form(cell))
    return [seen | {Form.WHOLE} if Form.FRACTION in seen else seen for seen in forms]


def is_in_place(row: Row, forms: Sequence[set[Form]], missing: set[str]) -> bool:
    return all(
        not seen or is_absent(cell) or cell.strip() in missing or _form(cell) in seen
        for cell, seen in zip(row, forms, strict=False)
    )
