"""A study plan once it has been checked. `reading.py` makes one from a file."""

from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum
from graphlib import TopologicalSorter

from smr_common.formula.tree import Expr
from smr_common.protocol.job import Task


@dataclass(frozen=True)
class PlanLimits:
    file_bytes: int = 256 * 2**10
    values: int = 50_000  # Keys and values, with every alias written out.
    nesting: int = 10
    variables: int = 1_000
    derived: int = 200
    subgroups: int = 200
    analyses: int = 100
    expression_parts: int = 2_000  # Of one expression, with its derived variables written out.
    all_parts: int = 100_000  # Of all of them together.
    mistakes: int = 200  # Checking stops there.


PLAN_LIMITS = PlanLimits()


class VariableKind(StrEnum):
    NUMBER = "number"
    FACTOR = "factor"
    BOOLEAN = "boolean"
    DATE = "date"
    TIME = "time"  # A length of time, as a number.
    GROUP = "group"  # Tells people, families or wards apart.


@dataclass(frozen=True)
class PlanVariable:
    name: str
    kind: VariableKind
    levels: tuple[str, ...] = ()  # The reference first.
    range: tuple[float, float] | None = None  # Of a date, in days since 1970.
    measured_in: str = ""
    label: str = ""


@dataclass(frozen=True)
class Evaluation:
    """Its task follows from the result of the fit that it names."""

    fit: str
    where: Expr | None  # It takes the place of the fit's own filter.


@dataclass(frozen=True)
class PlannedMargins(Evaluation):
    factor: str


@dataclass(frozen=True)
class PlanAnalysis:
    """A task has the plan's names written out. It still lacks what other jobs give: means, knots and fitted()."""

    name: str
    task: Task | Evaluation
    needs: tuple[str, ...]  # The analyses whose results it uses.
    contrasts: dict[str, dict[str, float]] = field(default_factory=dict)  # A fit's weights by term. No job has them.
    subgroups: tuple[str, ...] = ()  # The analyses that were made from a fit's `subgroups`, one for each factor.


@dataclass(frozen=True)
class StudyPlan:
    name: str
    title: str
    purpose: str
    analysts: tuple[str, ...]
    expires: date | None
    pool: bool
    unit: str | None
    variables: dict[str, PlanVariable]
    analyses: dict[str, PlanAnalysis]  # In the file's order.
    digest: str  # Of the file's keys and values in their order, whatever its comments and layout.
    content: bytes  # The file.

    def order(self) -> list[str]:
        """Return the analyses as a review and a run take them: those that others use first, and those others last."""
        needs = {name: analysis.needs for name, analysis in self.analyses.items()}
        used, depth = {need for own in needs.values() for need in own}, dict[str, int]()
        for name in TopologicalSorter(needs).static_order():
            depth[name] = max((1 + depth[need] for need in needs[name]), default=0)
        return sorted(needs, key=lambda name: (name not in used, depth[name]))
