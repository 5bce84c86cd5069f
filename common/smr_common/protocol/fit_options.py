"""The options of a fit, each declared once. Its flag, its key in a spec file and its Python argument follow."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from smr_common.choices import FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.errors import SmrError
from smr_common.formula.expressions import parse_expression
from smr_common.formula.spelling import NAME
from smr_common.formula.tree import Call, Column, Expr, Function, call_of
from smr_common.limits import LIMITS
from smr_common.option_fields import Names, Options, one_of, option, split_names
from smr_common.protocol.noise_options import Bound, bounds_option, colluders_option, delta_option, epsilon_option
from smr_common.protocol.penalty import Penalty, read_penalty

_MARKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|[(),]""")


def read_filter(text: str) -> Expr | None:
    return parse_expression(text) if text else None


def complete_option() -> Any:
    text = "Use only the rows that have all of these, as in a,b, so that a series of jobs shares its rows."
    return option((), Names, "COLUMNS", text, split_names, sent=False)


def read_weights(text: str) -> Expr | None:
    """What is no expression may still be a column's name, as `survey weight` and `2020` are."""
    try:
        expr = parse_expression(text)
    except SmrError:
        if "fitted(" in text or len(text) > LIMITS.label_characters:
            raise
        return _read_column(text)
    return expr if isinstance(expr, Column | Call) and not NAME.fullmatch(text) else _read_column(text)


def _read_column(text: str) -> Expr | None:
    if text.replace(" ", "") == "site()":
        return call_of(Function.SITE)
    return Column(text.strip("`")) if text else None


def _read_factors(given: str | list[str]) -> tuple[Expr, ...]:
    """A comma parts two of them, unless it is within brackets or quotes."""
    parts = []
    for text in [given] if isinstance(given, str) else given:
        depth, start = 0, 0
        for mark in _MARKS.finditer(text):
            depth += (mark[0] == "(") - (mark[0] == ")")
            if mark[0] == "," and not depth:
                parts.append(text[start : mark.start()])
                start = mark.end()
        parts.append(text[start:])
    return tuple(dict.fromkeys(parse_expression(part) for part in parts if part.strip()))


def read_times(flag: str, given: str | float | Sequence[float]) -> tuple[float, ...]:
    try:
        parts = given.split(",") if isinstance(given, str) else [given] if isinstance(given, int | float) else given
        return tuple(sorted({float(part) + 0.0 for part in parts}))
    except (TypeError, ValueError):
        raise SmrError("options", f"{flag} takes numbers in the unit of the data, as in 365,730.") from None


def _read_robust(given: str | bool) -> Robust:
    return Robust.HC1 if given is True else one_of(Robust, "robust")(given or Robust.NONE)


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    family: FamilyName = option(
        FamilyName.GAUSSIAN,
        str,
        "NAME",
        f"{', '.join(FamilyName)}. Default: gaussian.",
        one_of(FamilyName, "family"),
        1,
    )
    link: LinkName = option(
        LinkName.IDENTITY,
        str,
        "NAME",
        f"{', '.join(LinkName)}. Default: the family's own.",
        one_of(LinkName, "link"),
        1,
    )
    theta: float = option(0.0, float, "NUMBER", "The negative binomial's shape. Default: estimated.", revision=1)
    weights: Expr | None = option(
        None, str, "EXPRESSION", "Prior weights: a column, or such as '1 / fitted(\"JOB\")'.", read_weights, 1
    )
    where: Expr | None = option(
        None, str, "CONDITION", "Use only the rows that meet it, as in 'age >= 18'.", read_filter, 1
    )
    complete: tuple[str, ...] = complete_option()
    method: Method = option(
        Method.SMR_EXACT, str, "NAME", f"{', '.join(Method)}. Default: smr-exact.", one_of(Method, "method"), 1
    )
    partition: PartitionName = option(
        PartitionName.TREE,
        str,
        "NAME",
        f"{', '.join(PartitionName)}. Default: tree.",
        one_of(PartitionName, "partition"),
        1,
    )
    # smr-exact is exact with any blocks, and larger ones are quicker and tell less. The others need small ones.
    blocks: int = option(
        16,
        int,
        "K",
        "The most blocks a site, for tree and kmeans. Default: 16, or 256 for the paper's methods.",
        revision=1,
    )
    splits: int = option(4, int, "M", "Intervals a column, for a grid. Default: 4.", revision=1)
    by: tuple[str, ...] = option(
        (), Names, "COLUMNS", "Partition within each file and each category of these, as in a,b.", split_names, 1
    )
    rounds: int = option(0, int, "T", "Run exactly this many rounds; for smr, after the round of means.", revision=1)
    seed: int = option(0, int, "N", "Seeds the partition. Default: 0.", revision=1)
    robust: Robust = option(
        Robust.NONE, bool | str, "[HC0|HC1]", "Sandwich standard errors. Alone, it means HC1.", _read_robust, 1
    )
    level: float = option(0.95, float, "NUMBER", "The confidence level. Default: 0.95.", revision=1)
    min_block_rows: int = option(0, int, "N", "Ask for larger blocks than the sites' policies do.", revision=1)
    cluster: Expr | None = option(
        None, str, "COLUMN", "Cluster-robust standard errors. Each cluster lies within one site.", _read_column
    )
    epsilon: float = epsilon_option()
    delta: float = delta_option()
    bounds: tuple[Bound, ...] = bounds_option()
    colluders: int = colluders_option()
    # 0 is also the Laplace approximation, with the search that aggregators before revision 3 make.
    quadrature: int = option(
        0, int, "N", "Nodes for each random intercept, as lme4's nAGQ. Default: 1, which is Laplace's.", revision=3
    )
    reml: bool = option(False, bool, "", "Fit a linear mixed model by REML. Default: maximum likelihood.", revision=3)
    impute: int = option(0, int, "M", "Impute missing covariates M times at each site, such as 20.", revision=3)
    penalty: Penalty | None = option(
        None, float | str, "LAMBDA", "Penalise a GLM as glmnet does. `bic` chooses how much.", read_penalty, 3
    )
    l1_ratio: float | None = option(
        None, float, "NUMBER", "With --penalty: 1 for the lasso, 0 for ridge, or between. Default: 1.", revision=3
    )
    baseline: tuple[float, ...] = option(
        (),
        str | float | list[float],
        "TIMES",
        "Give a Cox model's cumulative baseline hazard at these, as in 365,1825.",
        partial(read_times, "--baseline"),
        3,
    )
    # These two take further jobs. protocol/further_fits.py says which.
    subgroups: tuple[Expr, ...] = option(
        (), Names, "FACTORS", "Give the first term's effect within each level of these, as in a,b.", _read_factors, 3
    )
    by_site: bool = option(False, bool, "", "Give each site's own estimates too, and a meta-analysis.", revision=3)


@dataclass(frozen=True, kw_only=True)
class FitOptions(FitSettings, Options):
    weights_text: str = ""  # It may turn out to be a column's name.

    @classmethod
    def read(cls, given: Mapping[str, object]) -> Self:
        return replace(super().read(given), weights_text=str(given.get("weights") or ""))

    def over(self, other: Self) -> Self:
        changes = {name: getattr(self, name) for name in self.given}
        return replace(
            other, **changes, given=self.given | other.given, weights_text=self.weights_text or other.weights_text
        )
