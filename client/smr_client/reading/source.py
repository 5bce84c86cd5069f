"""What every format's reader returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import date

import pyarrow as pa

BATCH_ROWS = 2**18
BATCH_CELLS = 2**21
MOST_LABELS = 2_000
Orders = dict[int, list[pa.Array]]  # By a column's place, its values in each order that the file declares.


def batch_rows(columns: int) -> int:
    return max(1024, min(BATCH_ROWS, BATCH_CELLS // max(1, columns)))


@dataclass
class Source:
    """An open file. Each of `batches` parses one table when called, and several may run at once."""

    format: str
    headers: list[str]  # In the order of the tables' columns; "" for one to leave out.
    batches: Iterable[Callable[[], pa.Table]]
    locate: Callable[[int], str] = lambda row: f"row {row + 1}"
    share_read: Callable[[], float] = lambda: 0.0
    total_rows: int = 0  # Where the format tells it in advance, in place of `share_read`.
    warnings: list[str] = field(default_factory=list)  # May grow while batches are parsed.
    decimal_marks: set[str] = field(default_factory=set)  # Those that the reader has seen proof of.
    separator: str = ""  # It hints at whether 1.234 may be a thousand and more.
    orders: Orders = field(default_factory=dict)  # May grow while batches are taken.
    is_typed: bool = False  # The format says which columns are text.
    codes: dict[int, dict[str, float]] = field(default_factory=dict)  # By place, the number behind each label.
    untyped: set[int] = field(default_factory=set)  # The places where it does not, as when value labels are numerals.
    strict_texts: set[int] = field(default_factory=set)  # The places of text in which even NA and 1.5 are only words.
    origin: date | None = None  # The day from which the program that wrote the file counts dates.
    may_have_summaries: bool = False  # People lay such files out as reports, with totals among the rows.
