"""A result's table as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from smr_common.runtime.display import spreadsheet_text


def records_csv(records: Sequence[Mapping[str, Any]]) -> str:
    return csv_text([*records[:1], *(record.values() for record in records)])


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    out = io.StringIO()
    cells = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(cells)
    return out.getvalue()
