"""A model and the way to fit it: the task of every kind of job that `fit` launches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from smr_common.choices import LINKS_OF, FamilyName, JobKind, Method, Robust
from smr_common.formula.parameters import operands
from smr_common.formula.signatures import calls_of, check_expression, check_formula, columns_of
from smr_common.formula.spelling import spell, spell_formula, spell_term
from smr_common.formula.traits import is_tailored, revision_of
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Number, call_of
from smr_common.kinds.models import MODELS, model_of
from smr_common.kinds.noisy_glm.task import privacy_of
from smr_common.limits import LIMITS, require_within
from smr_common.option_fields import revision_of_options
from smr_common.protocol.fit_options import FitSettings
from smr_common.protocol.further_fits import check_further_fits
from smr_common.protocol.imputation import check_imputation, imputable_variables
from smr_common.protocol.job import Analysis, Task, Term, require
from smr_common.protocol.noise_options import check_noise_options
from smr_common.protocol.penalty import check_penalty
from smr_common.protocol.privacy import Privacy

_THIRD_REVISION = 3


def _may_mark(expr: Expr) -> bool:
    """Whether it can pick out rows, as a condition or a product with a column of 0 and 1 does."""
    parts = operands(expr) if isinstance(expr, Call) and expr.function in (Function.CBIND, Function.SURV) else (expr,)
    return any(is_tailored(part) or len(set(columns_of(part))) > 1 for part in parts)


def both(where: Expr | None, other: Expr) -> Expr:
    if where is None:
        return other
    return call_of(Function.AND, *map(_as_operand, (where, other)))


def _as_operand(where: Expr) -> Expr:
    return call_of(Function.PARENTHESES, where) if isinstance(where, Call) and where.function is Function.OR else where


def with_complete(where: Expr | None, columns: Sequence[str]) -> Expr | None:
    """Return a filter that also leaves out the rows where any of `columns` is missing."""
    for name in columns:
        where = both(where, call_of(Function.NOT, call_of(Function.IS_NA, Column(name.strip("`")))))
    return where


@dataclass(frozen=True)
class Fit(FitSettings, Task):
    formula: Formula
    completed: int = 0  # So many conditions at the end of `where` come from `complete`. Their rows count as dropped.

    def __post_init__(self) -> None:
        object.__setattr__(self, "where", with_complete(self.where, self.complete))  # A released site knows filters.
        object.__setattr__(self, "completed", self.completed + len(self.complete))
        object.__setattr__(self, "complete", ())
        check_formula(self.formula)
        for expr in (self.weights, self.where, self.cluster, *map(Column, self.by)):
            if expr is not None:
                check_expression(expr)
        for limit in ("blocks", "splits", "rounds"):
            require_within(limit, getattr(self, limit))
        require_within("terms", len(self.by))
        check_noise_options(self.epsilon, self.delta, self.bounds, self.colluders)
        model_of(self).check(self)
        if self.has_further_fits:
            check_further_fits(self)
        if self.impute:
            check_imputation(self)
        if self.penalty or self.l1_ratio is not None:
            check_penalty(self)
        links = ", ".join(LINKS_OF[self.family])
        require(self.link in LINKS_OF[self.family], f"The {self.family} family takes the links {links}.")
        for model in MODELS:
            model.check_own_options(self)
        require(self.family.is_binomial or not self.has_trials, "cbind() needs --family binomial.")
        require(self.blocks > 0 and self.splits > 0, "--blocks and --splits must be at least 1.")
        require(0 < self.level < 1, "--level must lie between 0 and 1, as 0.95 does.")
        for name, value in (("seed", self.seed), ("min-block-rows", self.min_block_rows)):
            require(0 <= value < 2**31, f"--{name} must be from 0 to {2**31 - 1}.")
        require(
            self.method is not Method.MIDPOINT or self.partition.is_grid,
            "Mid-points need a grid: add --partition equal-depth or equal-width.",
        )
        require(self.is_iterative or self.rounds <= 1, f"--method {self.method} takes one round. Leave out --rounds.")
        require(self.robust is Robust.NONE or self.method is Method.SMR_EXACT, "--robust needs --method smr-exact.")
        require(self.cluster is None or self.method is Method.SMR_EXACT, "--cluster needs --method smr-exact.")
        require(
            isinstance(self.cluster, Column | None) or self.cluster == call_of(Function.SITE),
            "--cluster takes a column, or site().",
        )

    @property
    def kind(self) -> JobKind:
        return model_of(self).name

    @cached_property
    def privacy(self) -> Privacy | None:
        return privacy_of(self) if self.epsilon else None

    @property
    def has_further_fits(self) -> bool:
        return bool(self.subgroups) or self.by_site

    @property
    def alone(self) -> Self:
        """The task of the first job, which knows nothing of the further ones."""
        return replace(self, subgroups=(), by_site=False) if self.has_further_fits else self

    @property
    def integrates(self) -> bool:
        return bool(self.formula.groups) and self.family is not FamilyName.GAUSSIAN

    @cached_property
    def own_filter(self) -> Expr | None:
        """Return `where` without the conditions that `complete` added."""
        where = self.where
        for _ in range(min(self.completed, LIMITS.formula_depth)):
            where = where.arguments[0] if isinstance(where, Call) and where.function is Function.AND else None
        return where

    def within(self, revision: int) -> Self:
        if revision >= _THIRD_REVISION:
            return self
        return replace(self, completed=0, quadrature=self.quadrature * (self.quadrature > 1))

    @property
    def has_later_sandwich(self) -> bool:
        """Whether a GLM's squared scores take an exchange of their own, after the rounds."""
        return bool(self.cluster or (self.impute and self.robust is not Robust.NONE))

    def plain_glm(self, theta: float) -> "Fit":
        """Return the GLM whose rounds this fit runs. Clusters still drop rows."""
        return replace(self, theta=theta, robust=Robust.NONE if self.has_later_sandwich else self.robust)

    @cached_property
    def revision(self) -> int:
        least = _THIRD_REVISION if self.completed else model_of(self).revision
        return max(least, revision_of_options(self), *map(revision_of, self.expressions()))

    @property
    def methods(self) -> tuple[Method, ...]:
        return (self.method,)

    @property
    def least_rows(self) -> int:
        return self.min_block_rows

    @property
    def has_trials(self) -> bool:
        return isinstance(self.formula.response, Call) and self.formula.response.function is Function.CBIND

    @property
    def is_iterative(self) -> bool:
        return self.method in (Method.SMR_EXACT, Method.SMR)

    @property
    def planned_rounds(self) -> int:
        """The fixed number of rounds, or 0 to run until convergence. The paper's T leaves out the first."""
        if self.privacy:
            return len(self.privacy.stages) - 1
        if self.method is Method.SMR:
            return 1 + (self.rounds or 3)
        return self.rounds if self.method is Method.SMR_EXACT else 1

    def check_pooled(self) -> None:
        reason = "needs many blocks" if self.method in (Method.MR, Method.SMR) else "sends values that do not add up"
        require(
            self.method is Method.SMR_EXACT,
            f"--method {self.method} {reason}, and a pool answers with the sums of one block. Use smr-exact.",
        )

    def expressions(self) -> Iterator[Expr]:
        formula = self.formula
        yield from (formula.response, *formula.variables, *formula.offsets, *formula.strata, *formula.groups)
        yield from map(Column, self.by)
        yield from (expr for expr in (self.weights, self.where, self.cluster) if expr is not None)

    def analyses(self) -> tuple[Analysis, ...]:
        formula, where = self.formula, self.where
        weights = () if self.weights is None else (self.weights,)
        if self.weights is not None and _may_mark(self.weights):
            weighed = call_of(Function.NOT_EQUAL, self.weights, Number(0.0))
            where = weighed if where is None else call_of(Function.AND, where, weighed)
        terms = [tuple(formula.variables[index] for index in term) for term in formula.terms]
        terms += [(expr,) for expr in (*formula.offsets, *formula.strata, *formula.groups) if _may_mark(expr)]
        terms += [(formula.response,)] * _may_mark(formula.response)
        marking = tuple(filter(_may_mark, weights))
        crossed = tuple(filter(None, ((*term, *marking) for term in [*terms, ()])))
        analysis = Analysis((*formula.expressions(), *weights), where, crossed, next(iter(marking), None))
        imputed = tuple(imputable_variables(self))
        return (replace(analysis, keeps=tuple(self._keeps()), implied=tuple(self._implied()), imputed=imputed),)

    def _keeps(self) -> Iterator[Expr]:
        match self.formula.response:
            case Call(Function.SURV) as response if len(times := operands(response)[:-1]) > 1:
                yield call_of(Function.LESS, *times)
            case Call(Function.CBIND) as response:
                yield call_of(Function.GREATER, call_of(Function.ADD, *operands(response)), Number(0.0))
        if self.weights is not None and not _may_mark(self.weights):
            yield call_of(Function.NOT_EQUAL, self.weights, Number(0.0))

    def _implied(self) -> Iterator[Expr]:
        response = self.formula.response
        yield from [self.cluster] if isinstance(self.cluster, Column) else ()
        if self.family in (FamilyName.GAMMA, FamilyName.INVERSE_GAUSSIAN) and is_tailored(response):
            yield call_of(Function.LOG, response)  # The likelihood sums it.
        # Coefficients so steep that only one row is in doubt would tell where between 0 and 1 its mean lies.
        for mean in (call for call in calls_of(self.weights or Number(0.0)) if call.function is Function.FITTED):
            yield call_of(Function.MULTIPLY, mean, call_of(Function.SUBTRACT, Number(1.0), mean))

    def named_parts(self) -> Iterator[tuple[str, Term]]:
        yield from super().named_parts()
        for term in self.formula.terms:
            yield spell_term(self.formula, term), tuple(self.formula.variables[index] for index in term)

    def title(self) -> str:
        return spell_formula(self.formula)

    def describe(self) -> str:
        options = [f"{self.family}/{self.link}", self.method, self.partition]
        if self.privacy:
            options[1:] = [f"epsilon {self.epsilon:g}", f"delta {self.privacy.delta:g}"]
        given = (("weights", self.weights), ("where", self.where))
        options += [f"{name} {spell(expr, constants=True)}" for name, expr in given if expr]
        options += [f"quadrature {self.quadrature}"] * (self.quadrature > 1)
        options += ["REML"] * self.reml
        options += [f"{self.impute} imputations"] * bool(self.impute)
        options += [f"penalty {self.penalty}"] * bool(self.penalty)
        options += [f"baseline hazard at {', '.join(f'{time:g}' for time in self.baseline)}"] * bool(self.baseline)
        options += [f"by {', '.join(self.by)}"] * bool(self.by)
        options += [f"robust {self.robust}"] * (self.robust is not Robust.NONE)
        options += [f"cluster {spell(self.cluster, constants=True)}"] if self.cluster else []
        options += [f"subgroups by {spell(factor, constants=True)}" for factor in self.subgroups]
        options += ["and at each site alone"] * self.by_site
        return f"{spell_formula(self.formula, constants=True)} ({'; '.join(options)})"
