"""A table of baseline characteristics. docs/describe.md explains each field. What is withheld is None, or NaN."""

from dataclasses import dataclass
from datetime import date, timedelta
from enum import StrEnum
from math import isnan
from typing import Any, Self

from smr_common.formula.columns import ColumnKind
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.protocol.job import Task
from smr_common.runtime.documents import only_when_set, to_json
from smr_server._kinds.kind import Page, Rounds, job_kind
from smr_server._results.result import WarnedResult

OVERALL = "Overall"
_DAYS = ("mean", "q1", "median", "q3")


class GroupTest(StrEnum):
    WELCH = "welch"
    PEARSON = "chi-squared"


@dataclass(frozen=True)
class Group:
    """A factor has `levels`, and any other column the rest. A date is in days since 1970."""

    name: str
    rows: int | None
    missing: int | None
    mean: float | None = only_when_set()
    sd: float | None = only_when_set()
    q1: float | None = only_when_set()
    median: float | None = only_when_set()
    q3: float | None = only_when_set()
    quantiles: dict[str, float | None] | None = only_when_set()  # By the `repr` of each probability.
    quantile_error: float | None = only_when_set()
    histogram: tuple[float, ...] | None = only_when_set()  # The share of the values in each of the column's bins.
    beyond: float | None = only_when_set()  # The largest share that can lie outside those bins.
    figure_rows: dict[str, int] | None = only_when_set()  # In `partial`: the values behind the mean, sd and quantiles.
    levels: dict[str, int | None] | None = only_when_set()
    joined: int | None = only_when_set()  # The rows of the column's `joined` levels together.
    weight: float | None = only_when_set()  # With --weights: their sum. The mean and the sd are then weighted.
    shares: dict[str, float | None] | None = only_when_set()  # Of the weight, by level.
    partial: "Group | None" = only_when_set()  # If anything is withheld: the figures of the rows that were told.


@dataclass(frozen=True)
class DescribedColumn:
    name: str
    kind: ColumnKind
    groups: tuple[Group, ...]
    overall: Group | None = only_when_set()  # With --by.
    smd: float | None = only_when_set()
    smd_error: float | None = only_when_set()  # With --weights: twice the deviation that rounding may give it.
    edges: tuple[float, ...] | None = only_when_set()  # Of the histograms.
    p_value: float | None = only_when_set()  # With --tests. The analyst's end adds these two.
    test: GroupTest | None = only_when_set()
    joined: tuple[str, ...] | None = only_when_set()  # The levels that are counted as one, with any that are not named.
    unweighted: "DescribedColumn | None" = only_when_set()  # With --weights.

    @property
    def joined_name(self) -> str:
        """No party says whether it has a level that it does not name."""
        return " or ".join((*self.joined, "a rare level")) if self.joined else "rare levels"

    @property
    def is_factor(self) -> bool:
        return self.kind in (ColumnKind.TEXT, ColumnKind.BOOLEAN)

    @property
    def all_groups(self) -> tuple[Group, ...]:
        return (self.overall, *self.groups) if self.overall else self.groups


@dataclass(frozen=True)
class Participant:
    name: str
    rows: int
    rows_dropped: int
    members: tuple[str, ...] | None = only_when_set()
    rows_filtered: int | None = only_when_set()


@dataclass(frozen=True, kw_only=True)
class Described(WarnedResult):
    rows: int
    by: str | None
    where: str | None
    columns: tuple[DescribedColumn, ...]
    sites: tuple[Participant, ...]
    weights: str | None = only_when_set()

    def printed(self) -> Any:
        content = to_json(self)
        for column in filter(None, (each for own in content["columns"] for each in (own, own.get("unweighted")))):
            for group in (*column["groups"], column.get("overall")) if column["kind"] == ColumnKind.DATE else ():
                _write_dates(group)
        return content

    def with_remarks(self, task: Task) -> Self:
        if not (isinstance(task, DescribeColumns) and task.tests):
            return self
        from smr_server._kinds.describe.group_tests import with_tests  # It loads SciPy.

        return with_tests(self)

    def closing_line(self) -> str:
        sites = sum(len(site.members) if site.members else 1 for site in self.sites)
        where = f" where {self.where}" if self.where else ""
        return f"{self.rows:,} rows{where} at {sites} site(s). Job {self.job}."

    def text(self) -> str:
        from smr_server._kinds.describe.table_one import table_text

        return table_text(self)

    def records(self) -> list[dict[str, Any]]:
        from smr_server._kinds.describe.table_one import records

        return list(records(self))


def is_told(value: float | None) -> bool:
    return value is not None and not isnan(value)


def iso_date(days: float) -> str:
    """Days beyond the calendar count as its ends."""
    first, last = ((end - date(1970, 1, 1)).days for end in (date.min, date.max))
    return (date(1970, 1, 1) + timedelta(min(max(round(days), first), last))).isoformat()


def _write_dates(group: dict[str, Any] | None) -> None:
    if group:
        quantiles = group.get("quantiles") or {}
        for figures, names in ((group, _DAYS), (quantiles, list(quantiles))):
            figures |= {name: iso_date(figures[name]) for name in names if figures.get(name) is not None}
        _write_dates(group.get("partial"))


def _rounds() -> "Rounds[DescribeColumns, Described]":
    from smr_server._kinds.describe.rounds import run

    return run


def table_report() -> "Page[Task, Described]":
    from smr_server._kinds.describe.report import report_html

    return report_html


KIND = job_kind(DescribeColumns, Described, _rounds, table_report)
