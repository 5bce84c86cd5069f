"""Which columns to describe, and over which rows."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

from smr_common.choices import JobKind
from smr_common.errors import SmrError
from smr_common.formula.bases import lacks_constants
from smr_common.formula.expressions import parse_expression
from smr_common.formula.naming import given_name
from smr_common.formula.signatures import calls_of, check_expression, require_constants
from smr_common.formula.spelling import spell
from smr_common.formula.traits import is_tailored
from smr_common.formula.tree import Column, Expr, Formula, Function
from smr_common.limits import require_within
from smr_common.option_fields import option
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import read_filter, read_weights
from smr_common.protocol.job import Analysis, Task, require

_MOST_QUANTILES = 200
_THIRD_REVISION = 3
NO_GROUPS = "--tests compares groups. Name them with --by."


def read_variable(text: str) -> Expr | None:
    """A call such as `log(pay)` is an expression. Any other text is a header, whatever characters it has."""
    text = text.strip()
    if re.fullmatch(r"`[^`]+`|[\w.:]+\(.*\)", text):
        try:
            return parse_expression(text)
        except SmrError:
            if not re.fullmatch(r"\w+\([\w%/ ]+\)", text):  # As the header weight(kg) is.
                raise
    return Column(text) if text else None


def name_of(variable: Expr) -> str:
    return variable.name if isinstance(variable, Column) else given_name(variable) or spell(variable)


def _read_probabilities(given: str | Sequence[float]) -> tuple[float, ...]:
    try:
        return tuple(sorted(set(map(float, given.split(",") if isinstance(given, str) else given))))
    except (TypeError, ValueError):
        raise SmrError("options", "--quantiles takes probabilities, as in 0.1,0.9.") from None


@dataclass(frozen=True, kw_only=True)
class DescribeSettings:
    by: Expr | None = option(None, str, "COLUMN", "Describe each level of this, or each site().", read_variable)
    where: Expr | None = option(None, str, "CONDITION", "Use only the rows that meet it.", read_filter)
    quantiles: tuple[float, ...] = option(
        (), str | list[float], "P,P", "Quantiles besides the quartiles, as in 0.1,0.9.", _read_probabilities
    )
    tests: bool = option(False, bool, "", "With --by: test whether the groups differ in each column.")
    weights: Expr | None = option(
        None, str, "EXPRESSION", "Weight the means and shares, as by '1 / fitted(\"JOB\")'.", read_weights, 3
    )

    def check_weights(self) -> None:
        require(not (self.weights and self.tests), "--tests would ignore --weights. Judge balance by the SMD.")
        require(not (self.weights and self.quantiles), "A table with --weights has no quantiles. Leave one out.")


@dataclass(frozen=True)
class DescribeColumns(DescribeSettings, Task):
    variables: tuple[Expr, ...]

    def __post_init__(self) -> None:
        require(self.variables, "There is no column to describe. `smr-server columns` lists what the sites have.")
        require_within("terms", len(self.variables))
        for expr in self.expressions():
            check_expression(expr)
            for call in filter(lacks_constants, calls_of(expr)):
                if call.function is not Function.FITTED:  # The analyst's end writes the model in before it signs.
                    require_constants(call)
        require(self.by or not self.tests, NO_GROUPS)
        self.check_weights()
        require(len(self.quantiles) <= _MOST_QUANTILES, f"Ask for at most {_MOST_QUANTILES} quantiles.")
        require(
            all(0 < probability < 1 for probability in self.quantiles),
            "--quantiles must lie between 0 and 1. No minimum or maximum leaves a site.",
        )

    @property
    def kind(self) -> JobKind:
        return JobKind.DESCRIBE

    @property
    def revision(self) -> int:
        return _THIRD_REVISION if self.tests or self.weights else super().revision

    def within(self, revision: int) -> Self:
        return self if revision >= _THIRD_REVISION else replace(self, tests=False)

    @property
    def first_stage(self) -> str:
        return "counting rows"

    def expressions(self) -> Iterator[Expr]:
        yield from self.variables
        yield from (expr for expr in (self.by, self.where, self.weights) if expr is not None)

    @property
    def own_filter(self) -> Expr | None:
        return self.where

    def changed(self, change: Callable[[Expr], Expr]) -> Self:
        by, where, weights = (expr and change(expr) for expr in (self.by, self.where, self.weights))
        return replace(self, variables=tuple(map(change, self.variables)), by=by, where=where, weights=weights)

    def analyses(self) -> tuple[Analysis, ...]:
        """Each column has its own missing rows. Where plain columns cross, small cells are withheld."""
        found = [(variable,) if self.by is None else (variable, self.by) for variable in self.variables]
        return tuple(analysis for own in found for analysis in self._analyses_of(own))

    def _analyses_of(self, own: tuple[Expr, ...]) -> Iterator[Analysis]:
        table = Analysis(own, self.where, tuple((expr,) for expr in own) * any(map(is_tailored, own)), is_table=True)
        if self.weights is None:
            yield table
            return
        # The guard looks at the weights as it would in a model of these variables.
        formula = Formula(own[0], own, tuple((place,) for place in range(len(own))), True, ())
        (weighted,) = Fit(formula, weights=self.weights, where=self.where).analyses()
        yield replace(table, where=weighted.where, keeps=weighted.keeps, implied=(self.weights,))
        if weighted.weights is not None:
            yield weighted

    def title(self) -> str:
        return f"describe {', '.join(map(spell, self.variables))}{f' by {spell(self.by)}' if self.by else ''}"

    def describe(self) -> str:
        variables = ", ".join(spell(variable, constants=True) for variable in self.variables)
        given = (("by", self.by), ("where", self.where), ("weights", self.weights))
        return f"describe {variables}" + "".join(f" {word} {spell(e, constants=True)}" for word, e in given if e)


def read_variables(columns: str | Sequence[str]) -> tuple[Expr, ...]:
    """Plain names may be joined by commas."""
    texts = [columns] if isinstance(columns, str) else columns
    parts = (part for text in texts for part in ([text] if {"(", "`"} & set(text) else text.split(",")))
    return tuple(dict.fromkeys(variable for part in parts if (variable := read_variable(part))))
