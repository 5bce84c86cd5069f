"""Ask for the columns. On the wire this is a job with no task, unless it asks for more."""

from collections.abc import Iterator
from dataclasses import dataclass

from smr_common.choices import JobKind
from smr_common.formula.tree import Expr
from smr_common.protocol.job import Task


@dataclass(frozen=True)
class ListColumns(Task):
    yes_no: bool = False  # Also tell which text columns hold only words for true and false.

    @property
    def kind(self) -> JobKind:
        return JobKind.COLUMNS

    @property
    def revision(self) -> int:
        return 2 if self.yes_no else 1

    @property
    def reads_rows(self) -> bool:
        return False

    @property
    def first_stage(self) -> str:
        return "listing columns"

    def expressions(self) -> Iterator[Expr]:
        yield from ()

    def title(self) -> str:
        return "(columns)"

    def describe(self) -> str:
        return "list the columns"
