"""Which columns to describe with noise, and how the budget is divided among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from smr_common.choices import JobKind
from smr_common.formula.columns import ColumnKind
from smr_common.formula.tree import Column, Expr, Function, call_of
from smr_common.formula.usage import kind_of, kinds_by_use, unwrapped
from smr_common.kinds.describe.task import NO_GROUPS, DescribeColumns, DescribeSettings, name_of
from smr_common.option_fields import Options
from smr_common.protocol.fit import with_complete
from smr_common.protocol.fit_options import complete_option
from smr_common.protocol.job import Task, require
from smr_common.protocol.noise_options import (
    Bound,
    bound_of,
    bounds_option,
    check_noise_options,
    colluders_option,
    delta_option,
    epsilon_option,
    missing_bounds,
    usage_of,
)
from smr_common.protocol.privacy import Privacy, Stage

TABLE, HISTOGRAMS = "table", "histograms"
_REFINED_SHARE = 0.3  # Of a number's histogram, for each later round.
_REFINING_REVISION = 3
_NO_TESTS = "--tests would ignore the noise of --epsilon. Leave one out, or compare the groups with `fit --epsilon`."
_NO_WEIGHTS = "A table with --epsilon takes no --weights. Leave one out."
# After the rows of each group: a number's count, sum, sum of squares and histogram, or a factor's counts.
_NUMBER_SHARES, _FACTOR_SHARES = (0.4, 1.0, 0.6, 1.0), (1.0,)


@dataclass(frozen=True, kw_only=True)
class DescribeOptions(DescribeSettings, Options):
    """All that `describe` takes. It is never signed: the options choose between the two kinds of job."""

    complete: tuple[str, ...] = complete_option()
    epsilon: float = epsilon_option()
    delta: float = delta_option()
    bounds: tuple[Bound, ...] = bounds_option()
    colluders: int = colluders_option()

    def __post_init__(self) -> None:
        noise = self.given & {"delta", "bounds", "colluders"}
        require(self.epsilon or not noise, "--delta, --bounds and --colluders need --epsilon.")
        require(not (self.tests and self.epsilon), _NO_TESTS)
        require(not (self.weights and self.epsilon), _NO_WEIGHTS)
        self.check_weights()
        require(self.by or not self.tests, NO_GROUPS)

    def task(self, variables: tuple[Expr, ...]) -> "DescribeColumns | PrivateDescribe":
        where = with_complete(self.where, self.complete)
        table = DescribeColumns(
            variables, by=self.by, where=where, quantiles=self.quantiles, tests=self.tests, weights=self.weights
        )
        if not self.epsilon:
            return table
        return PrivateDescribe(table, self.epsilon, self.delta, self.bounds, self.colluders, refines=True)


@dataclass(frozen=True)
class PrivateDescribe(Task):
    table: DescribeColumns
    epsilon: float
    delta: float = 0.0
    bounds: tuple[Bound, ...] = ()
    colluders: int = 0
    refines: bool = False  # Whether two more rounds have histograms, in bins that the aggregator chooses.

    @property
    def revision(self) -> int:
        return _REFINING_REVISION if self.refines else super().revision

    def within(self, revision: int) -> Self:
        return replace(self, refines=self.refines and revision >= _REFINING_REVISION)

    def __post_init__(self) -> None:
        check_noise_options(self.epsilon, self.delta, self.bounds, self.colluders)
        require(self.epsilon, "Give --epsilon.")
        require(not self.table.tests, _NO_TESTS)
        require(not self.table.weights, _NO_WEIGHTS)
        kinds, where = self.privacy.usage.kinds, self.where
        sound = not where or kind_of(where, kinds) is ColumnKind.BOOLEAN or isinstance(unwrapped(where), Column)
        require(sound, "A filter must be true or false, as `age > 17` is.")
        numbers = [expr for expr in self.table.variables if kind_of(expr, kinds) is ColumnKind.NUMBER]
        if lacking := [name_of(expr) for expr in numbers if not bound_of(expr, self.bounds)]:
            raise missing_bounds(lacking, self.bounds)

    @property
    def kind(self) -> JobKind:
        return JobKind.PRIVATE_DESCRIBE

    @property
    def where(self) -> Expr | None:
        return self.table.where

    @property
    def variables(self) -> tuple[Expr, ...]:
        """The columns to describe, and last any that groups them, as a factor."""
        by = self.table.by
        if by is None:
            return self.table.variables
        is_number = kind_of(by, kinds_by_use([(by, ColumnKind.NUMBER)])) is ColumnKind.NUMBER
        return (*self.table.variables, call_of(Function.FACTOR, by) if is_number else by)

    @cached_property
    def privacy(self) -> Privacy:
        usage = usage_of(self.variables, [self.where] if self.where else [], self.bounds)
        numeric = [kind_of(expr, usage.kinds) is ColumnKind.NUMBER for expr in self.table.variables]
        later = [Stage(HISTOGRAMS, (_REFINED_SHARE,) * sum(numeric))] * 2 if self.refines and any(numeric) else []
        own = (*_NUMBER_SHARES[:-1], _NUMBER_SHARES[-1] - _REFINED_SHARE * len(later))
        shares = (1.0, *(share for each in numeric for share in (own if each else _FACTOR_SHARES)))
        return Privacy.of(self.epsilon, self.delta, self.colluders, usage, [Stage(TABLE, shares), *later])

    @property
    def numbers(self) -> list[int]:
        """The places of the columns that are numbers."""
        return list(filter(self.is_number, range(len(self.table.variables))))

    def is_number(self, index: int) -> bool:
        return kind_of(self.table.variables[index], self.privacy.usage.kinds) is ColumnKind.NUMBER

    @property
    def first_stage(self) -> str:
        return "checking the columns"

    def expressions(self) -> Iterator[Expr]:
        return self.table.expressions()

    def title(self) -> str:
        return self.table.title()

    def describe(self) -> str:
        ranges = "".join(f"; {bound.name} from {bound.low:g} to {bound.high:g}" for bound in self.bounds)
        return f"{self.table.describe()} (epsilon {self.epsilon:g}; delta {self.privacy.delta:g}{ranges})"
