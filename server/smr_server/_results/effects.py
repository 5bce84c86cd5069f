"""Estimates that are worked out from a fit's coefficients, and their lines in a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from smr_common.runtime.documents import only_when_set, to_json
from smr_server._results.numbers import digits_apart, number, p_value

INDENT = "  "


@dataclass(frozen=True, kw_only=True)
class Effect:
    """It has a coefficient's figures. What is unknown is None, or NaN."""

    estimate: float | None
    std_error: float | None
    statistic: float | None = only_when_set()
    p_value: float | None = only_when_set()
    conf_low: float | None
    conf_high: float | None
    ratio: float | None = only_when_set()
    ratio_low: float | None = only_when_set()
    ratio_high: float | None = only_when_set()

    def shown(self) -> tuple[str, str]:
        """Return the ratio if there is one, or else the estimate, and its interval."""
        ratios = self.ratio, self.ratio_low, self.ratio_high
        return with_interval(*((self.estimate, self.conf_low, self.conf_high) if self.ratio is None else ratios))

    def cells(self) -> list[str]:
        return [*self.shown(), "" if self.p_value is None else p_value(self.p_value)]


@dataclass(frozen=True, kw_only=True)
class OwnEstimate(Effect):
    """A party's, from its own fit."""

    name: str
    rows: int
    weight: float  # Its share of the meta-analysis.
    job: str


@dataclass(frozen=True, kw_only=True)
class MetaAnalysis(Effect):
    term: str
    tau2: float
    i2: float  # In per cent.
    q: float
    q_p_value: float
    sites: tuple[OwnEstimate, ...]

    def heterogeneity(self) -> list[str]:
        return [number(self.tau2, 3), f"{self.i2:.1f}%", p_value(self.q_p_value)]


@dataclass(frozen=True, kw_only=True)
class SubgroupEffect(Effect):
    term: str
    level: str


@dataclass(frozen=True)
class Subgroups:
    """The effects within the levels of one factor, and the test of whether they differ."""

    factor: str
    job: str
    rows: int
    statistic: float | None
    df: int
    p_value: float | None
    effects: tuple[SubgroupEffect, ...]

    def label(self, effect: SubgroupEffect) -> str:
        return effect.level + f": {effect.term}" * (len({own.term for own in self.effects}) > 1)


def subgroup_rows(subgroups: Sequence[Subgroups], ratio: str | None, level: float) -> list[list[str]]:
    """Return the header, and each factor with its levels under it."""
    rows = [["Subgroup", *effect_header(ratio, level), "p for interaction"]]
    for own in subgroups:
        rows.append([own.factor, "", "", "", p_value(own.p_value)])
        rows += [[INDENT + own.label(effect), *effect.cells(), ""] for effect in own.effects]
    return rows


def meta_analysis_rows(terms: Sequence[MetaAnalysis], ratio: str | None, level: float) -> list[list[str]]:
    """Return the header, and each term but an intercept with each party's estimate under it."""
    rows = [
        ["Term", *effect_header(ratio, level), "Weight", "Tau\N{SUPERSCRIPT TWO}", "I\N{SUPERSCRIPT TWO}", "p of Q"]
    ]
    for own in without_intercept(terms):
        rows.append([own.term, *own.cells(), "", *own.heterogeneity()])
        rows += [[INDENT + site.name, *site.cells(), f"{site.weight:.1%}", "", "", ""] for site in own.sites]
    return rows


def subgroup_records(subgroups: Sequence[Subgroups]) -> list[dict[str, Any]]:
    return [
        {"factor": own.factor, "level": effect.level, "term": effect.term}
        | to_json(effect)
        | {"interaction_p_value": own.p_value, "job": own.job}
        for own in subgroups
        for effect in own.effects
    ]


def meta_analysis_records(terms: Sequence[MetaAnalysis]) -> list[dict[str, Any]]:
    records = []
    for overall in map(to_json, terms):
        for own in (overall, *overall.pop("sites")):
            records.append({"term": overall["term"], "site": own.pop("name", None)} | own)
    return records


def without_intercept(terms: Sequence[MetaAnalysis]) -> Sequence[MetaAnalysis]:
    return [own for own in terms if not own.term.endswith("(Intercept)")] or terms


def rounded(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Keep ten digits. The last ones differ between machines, and a study's files are compared byte for byte."""
    return {name: float(f"{value:.10g}") if isinstance(value, float) else value for name, value in figures.items()}


def with_interval(estimate: float | None, low: float | None, high: float | None) -> tuple[str, str]:
    digits = digits_apart(low, high)
    ends = number(low, digits), number(high, digits)
    return number(estimate, digits), "NA" if ends == ("NA", "NA") else " to ".join(ends)


def effect_header(name: str | None, level: float) -> Sequence[str]:
    return (name or "estimate").capitalize(), f"{100 * level:g}% CI", "p"
