"""Standardised means, with their differences and ratios. docs/reporting.md explains each field."""

from dataclasses import dataclass
from typing import Any

from smr_common.choices import FamilyName
from smr_common.kinds.margins.task import Margins
from smr_common.runtime.display import printable, table
from smr_common.runtime.documents import to_json
from smr_server._kinds.kind import Page, Rounds, job_kind
from smr_server._results.effects import Effect, effect_header
from smr_server._results.model_fit import Contribution
from smr_server._results.numbers import number
from smr_server._results.result import WarnedResult

_COLUMNS = ("level", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True, kw_only=True)
class Margin(Effect):
    level: str


@dataclass(frozen=True, kw_only=True)
class Standardised(WarnedResult):
    fit: str
    formula: str
    factor: str
    family: str
    link: str
    weights: str | None
    where: str | None
    level: float
    distribution: str
    rows: int
    means: tuple[Margin, ...]
    differences: tuple[Margin, ...]  # These and the ratios are against the first level.
    ratios: tuple[Margin, ...]
    covariance: list[list[float]]  # Of the means.
    sites: tuple[Contribution, ...]

    @property
    def measure(self) -> str:
        return "risk" if FamilyName(self.family).is_binomial else "mean"

    def parts(self) -> dict[str, tuple[Margin, ...]]:
        """By what a reader calls them."""
        names = (self.measure, f"{self.measure} difference", f"{self.measure} ratio")
        return {name: own for name, own in zip(names, (self.means, self.differences, self.ratios), strict=True) if own}

    def part_rows(self, name: str) -> list[list[str]]:
        """A mean has no p-value."""
        width = 4 if name == self.measure else 5
        against = f" against {self.means[0].level}" * (name != self.measure)
        estimate, *rest = effect_header(name, self.level)
        rows = [[self.factor + against, estimate, "Std. error", *rest]]
        rows += [[own.level, own.cells()[0], number(own.std_error, 3), *own.cells()[1:]] for own in self.parts()[name]]
        return [row[:width] for row in rows]

    def model_lines(self) -> list[str]:
        options = {"Weights": self.weights, "Where": self.where}
        return [
            f"The fit of job {self.fit}. Family: {self.family}, link: {self.link}",
            *(f"{name}: {value}" for name, value in options.items() if value),
            f"Each {self.measure} is the average prediction if all rows had that level of {self.factor}.",
        ]

    def closing_line(self) -> str:
        sites = sum(len(party.members) if party.members else 1 for party in self.sites)
        return f"{self.rows:,} rows at {sites} site(s). Job {self.job}."

    def text(self) -> str:
        head = "\n".join(map(printable, [self.formula, *self.model_lines()]))
        return "\n\n".join(
            [head, *(table(self.part_rows(name), "<>>>>") for name in self.parts()), self.closing_line()]
        )

    def records(self) -> list[dict[str, Any]]:
        parts = {"mean": self.means, "difference": self.differences, "ratio": self.ratios}
        return [
            {"measure": measure} | {name: to_json(getattr(own, name)) for name in _COLUMNS}
            for measure, margins in parts.items()
            for own in margins
        ]


def _rounds() -> "Rounds[Margins, Standardised]":
    from smr_server._kinds.margins.rounds import run

    return run


def _report() -> "Page[Margins, Standardised]":
    from smr_server._kinds.margins.report import report_html

    return report_html


KIND = job_kind(Margins, Standardised, _rounds, _report)
