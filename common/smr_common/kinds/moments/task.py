"""Ask for the power sums of some variables, and say which rows the fit that follows will have."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from smr_common.choices import JobKind
from smr_common.formula.bases import MAX_DEGREE
from smr_common.formula.spelling import spell
from smr_common.formula.traits import is_tailored
from smr_common.formula.tree import Expr, Formula
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Analysis, Task, require

MOST_ROW_SETS = 8  # Each takes a round.


@dataclass(frozen=True)
class Moments(Task):
    variables: tuple[Expr, ...]
    degrees: tuple[int, ...]  # Sums go up to twice these powers.
    where: Expr | None = None
    required: tuple[Expr, ...] = ()
    weights: Expr | None = None

    def __post_init__(self) -> None:
        require(0 < len(self.variables) == len(self.degrees), "Give at least one variable, and each a degree.")
        require(all(0 < degree <= MAX_DEGREE for degree in self.degrees), f"A degree is from 1 to {MAX_DEGREE}.")
        require(len(set(self.variables)) == len(self.variables), "Give each variable only once.")
        for index in range(len(self.variables)):
            self.own_rows(index)
        self.fit_rows()

    def own_rows(self, index: int) -> Fit:
        """Return a model without terms on the rows that R would use: all that pass the filter and have the variable."""
        x = self.variables[index]
        return Fit(Formula(x, (x,), (), True, ()), where=self.where)

    def fit_rows(self) -> Fit:
        """Return a model without terms on the rows of the coming fit."""
        formula = Formula(self.variables[0], (*self.variables, *self.required), (), True, ())
        return Fit(formula, where=self.where, weights=self.weights)

    @property
    def lengths(self) -> list[int]:
        """Of each variable's array: whether it is narrowed, its centre, then its power sums from the zeroth."""
        return [2 * degree + 3 for degree in self.degrees]

    @property
    def kind(self) -> JobKind:
        return JobKind.MOMENTS

    @property
    def first_stage(self) -> str:
        return "pooling moments"

    def expressions(self) -> Iterator[Expr]:
        yield from self.fit_rows().expressions()

    def analyses(self) -> tuple[Analysis, ...]:
        """A variable is summed over either set of rows, and is multiplied by nothing but itself."""
        terms = tuple((x,) for x in self.variables if is_tailored(x))
        own = (analysis for index in range(len(self.variables)) for analysis in self.own_rows(index).analyses())
        return (*(replace(analysis, terms=terms, weights=None) for analysis in self.fit_rows().analyses()), *own)

    def title(self) -> str:
        return f"(moments of {', '.join(map(spell, self.variables))})"

    def describe(self) -> str:
        def spelt(*expressions: Expr | None) -> str:
            return ", ".join(spell(expr, constants=True) for expr in expressions if expr)

        sums = (f"{spelt(x)} up to power {2 * d}" for x, d in zip(self.variables, self.degrees, strict=True))
        rows = {"where": spelt(self.where), "for a fit that needs": spelt(*self.required, self.weights)}
        return "; ".join([f"sums of {', '.join(sums)}", *(f"{name} {text}" for name, text in rows.items() if text)])
