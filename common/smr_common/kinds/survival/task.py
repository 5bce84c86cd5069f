"""Ask for survival curves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isfinite
from typing import Self

from smr_common.choices import FamilyName, JobKind, LinkName
from smr_common.formula.causes import cause_of
from smr_common.formula.parameters import operands
from smr_common.formula.parser import parse_formula
from smr_common.formula.signatures import check_expression
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Formula, Function, call_of
from smr_common.kinds.survival.time_scale import TimeScale, time_scale
from smr_common.option_fields import Options, converted, option
from smr_common.protocol.fit import Fit, with_complete
from smr_common.protocol.fit_options import complete_option, read_filter, read_times
from smr_common.protocol.job import Analysis, Task, Term, require

MOST_TIMES = 1_000
_MOST_VARIABLES = 6
_TEST_REVISION = 3


@dataclass(frozen=True, kw_only=True)
class SurvivalSettings:
    times: tuple[float, ...] = option(
        (),
        str | float | list[float],
        "TIMES",
        "Report at these, as in 365,730. Default: round times.",
        partial(read_times, "--times"),
    )
    where: Expr | None = option(
        None, str, "CONDITION", "Use only the rows that meet it, as in 'age >= 18'.", read_filter
    )
    level: float = option(0.95, float, "NUMBER", "The confidence level. Default: 0.95.")


@dataclass(frozen=True, kw_only=True)
class SurvivalOptions(SurvivalSettings, Options):
    """All that `survival` takes beside its formula."""

    complete: tuple[str, ...] = complete_option()


@dataclass(frozen=True)
class Survival(SurvivalSettings, Task):
    response: Expr
    groups: tuple[Expr, ...]
    strata: int = 0  # So many of the last groups are in strata().
    exact_test: bool = False

    def __post_init__(self) -> None:
        require(
            isinstance(self.response, Call) and self.response.function is Function.SURV,
            "Survival curves need the response Surv(time, event), as in 'Surv(time, event) ~ arm'.",
        )
        check_expression(self.response, allow=(Function.SURV,))
        require(len(self.groups) <= _MOST_VARIABLES, f"Name at most {_MOST_VARIABLES} variables for the groups.")
        for group in self.groups:
            check_expression(group)
        require(len(self.times) <= MOST_TIMES, f"--times takes at most {MOST_TIMES:,} times.")
        require(all(isfinite(time) and abs(time) < 1e100 for time in self.times), "--times must be finite.")
        require(list(self.times) == sorted(set(self.times)), "--times must increase.")
        require(0 <= self.strata <= len(self.groups), "There are more strata than variables.")
        require(not (self.cause and self.exact_test), "Competing risks have no log-rank test.")
        _ = self.model  # It checks the rest.

    @cached_property
    def cause(self) -> Expr | None:
        """With competing risks: the factor whose first level is censoring."""
        return cause_of(self.response)

    @property
    def variables(self) -> tuple[Expr, ...]:
        """A site counts the times of each crossing of these. Each row with a cause is an event of that cause."""
        return self.groups if self.cause is None else (*self.groups, self.cause)

    @cached_property
    def scale(self) -> TimeScale:
        response = self.response
        if self.cause is not None and isinstance(response, Call):
            has_ended = call_of(Function.NOT, call_of(Function.IS_NA, self.cause))
            response = call_of(Function.SURV, *operands(response)[:-1], has_ended)
        return time_scale(response, choices=self.exact_test or self.cause is not None)

    @cached_property
    def model(self) -> Fit:
        """The model with the same rows and levels. Sites survey their rows for it, and never fit it."""
        factors = tuple(call_of(Function.AS_FACTOR, variable) for variable in self.variables)
        formula = Formula(self.scale.response, factors, tuple((index,) for index in range(len(factors))), True, ())
        return Fit(formula, family=FamilyName.COX, link=LinkName.LOG, where=self.where, level=self.level)

    @cached_property
    def test_model(self) -> Fit:
        """The Cox model whose score at zero is the log-rank test's. It has the same rows and variables as `model`."""
        compared = tuple(range(len(self.groups) - self.strata))
        formula = replace(self.model.formula, terms=(compared,), strata=self.groups[len(compared) :])
        return replace(self.model, formula=formula) if compared and self.cause is None else self.model

    @property
    def is_stratified_by_site(self) -> bool:
        return call_of(Function.SITE) in self.groups[len(self.groups) - self.strata :]

    def strata_names(self) -> tuple[str, ...]:
        own = self.groups[len(self.groups) - self.strata :]
        return tuple(dict.fromkeys(map(spell, (call_of(Function.SITE), *own))))

    @property
    def kind(self) -> JobKind:
        return JobKind.SURVIVAL

    @property
    def revision(self) -> int:
        return _TEST_REVISION if self.strata or self.exact_test or self.cause else super().revision

    def within(self, revision: int) -> Self:
        return self if revision >= _TEST_REVISION else replace(self, strata=0, exact_test=False)

    def check_pooled(self) -> None:
        require(
            self.scale.recorded,
            "In a pool, a curve's time must be a column or the difference of two, or ifelse() or pmin() of such, "
            "perhaps divided by a number, as in (end - start) / 365.25. Ask the members to add the column.",
        )

    @property
    def own_filter(self) -> Expr | None:
        return self.where

    def expressions(self) -> Iterator[Expr]:
        yield from (self.response, *self.groups)
        yield from () if self.where is None else (self.where,)

    def analyses(self) -> tuple[Analysis, ...]:
        return replace(self.model, formula=replace(self.model.formula, variables=self.variables)).analyses()

    def named_parts(self) -> Iterator[tuple[str, Term]]:
        yield from (*super().named_parts(), *self.model.named_parts())

    def formula(self, *, constants: bool = False) -> str:
        terms = [spell(group, constants=constants) for group in self.groups]
        if self.strata:
            terms[-self.strata :] = [f"strata({', '.join(terms[-self.strata :])})"]
        return f"{spell(self.response, constants=constants)} ~ {' + '.join(terms) or 1}"

    def title(self) -> str:
        return f"(survival) {self.formula()}"

    def describe(self) -> str:
        where = f" where {spell(self.where, constants=True)}" if self.where else ""
        return f"{'cumulative incidence' if self.cause else 'survival'} curves of {self.formula(constants=True)}{where}"


def make_survival(formula: str, **options: object) -> Survival:
    return survival_of(formula, SurvivalOptions.read(options))


def survival_of(formula: str, options: SurvivalOptions) -> Survival:
    """Every variable on the right, also in strata(), is a factor, and each crossing of their levels gets a curve."""
    parsed = parse_formula(converted(formula, str, "formula"))
    require(not (parsed.offsets or parsed.groups), "Survival curves take no offset and no random term.")
    used = sorted({index for term in parsed.terms for index in term})
    strata = dict.fromkeys(parsed.strata)
    compared = [parsed.variables[index] for index in used if parsed.variables[index] not in strata]
    return Survival(
        parsed.response,
        (*compared, *strata),
        strata=len(strata),
        exact_test=cause_of(parsed.response) is None,
        times=options.times,
        where=with_complete(options.where, options.complete),
        level=options.level,
    )
