"""Ask for the balance. No row has a say in it."""

from collections.abc import Iterator
from dataclasses import dataclass

from smr_common.choices import JobKind
from smr_common.formula.tree import Expr
from smr_common.protocol.job import Task


@dataclass(frozen=True)
class ShowBudget(Task):
    @property
    def kind(self) -> JobKind:
        return JobKind.BUDGET

    @property
    def reads_rows(self) -> bool:
        return False

    @property
    def first_stage(self) -> str:
        return "asking for the budget"

    def expressions(self) -> Iterator[Expr]:
        yield from ()

    def title(self) -> str:
        return "(budget)"
