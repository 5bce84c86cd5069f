"""A model and the way to fit it: the task of every kind of job that `fit` launches. Its fields are the options."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Self

from smr_common.choices import LINKS_OF, FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.errors import SmrError
from smr_common.formula.expressions import parse_expression
from smr_common.formula.signatures import check_expression, check_formula, columns_of, operands
from smr_common.formula.spelling import NAME, spell, spell_formula, spell_term
from smr_common.formula.traits import is_tailored, revision_of
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Number, call_of
from smr_common.limits import LIMITS, POOL_REVISION, require_within
from smr_common.option_fields import Names, one_of, option, revision_of_options, split_names
from smr_common.protocol.job import Analysis, Task, require
from smr_common.protocol.noise_options import (
    Bound,
    bounds_option,
    check_noise_options,
    colluders_option,
    delta_option,
    epsilon_option,
)
from smr_common.protocol.noisy_fit import check_noisy_fit, privacy_of
from smr_common.protocol.privacy import Privacy

_MOST_NODES = 100
_NODES_REVISION = 3
MIXED_LINKS = {
    FamilyName.GAUSSIAN: (LinkName.IDENTITY,),
    FamilyName.BINOMIAL: (LinkName.LOGIT, LinkName.PROBIT, LinkName.CLOGLOG, LinkName.LOGLOG),
    FamilyName.POISSON: (LinkName.LOG,),
}


def read_filter(text: str) -> Expr | None:
    return parse_expression(text) if text else None


def _may_mark(expr: Expr) -> bool:
    """Whether it can pick out rows, as a condition or a product with a column of 0 and 1 does."""
    parts = operands(expr) if isinstance(expr, Call) and expr.function in (Function.CBIND, Function.SURV) else (expr,)
    return any(is_tailored(part) or len(set(columns_of(part))) > 1 for part in parts)


def with_complete(where: Expr | None, columns: Sequence[str]) -> Expr | None:
    """Return a filter that also leaves out the rows where any of `columns` is missing."""
    for name in columns:
        present = call_of(Function.NOT, call_of(Function.IS_NA, Column(name.strip("`"))))
        if isinstance(where, Call) and where.function is Function.OR:
            where = call_of(Function.PARENTHESES, where)
        where = present if where is None else call_of(Function.AND, where, present)
    return where


def _read_weights(text: str) -> Expr | None:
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


def _read_robust(given: str | bool) -> Robust:
    return Robust.HC1 if given is True else one_of(Robust, "robust")(given or Robust.NONE)


@dataclass(frozen=True)
class Fit(Task):
    formula: Formula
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
        None, str, "EXPRESSION", "Prior weights: a column, or such as '1 / fitted(\"JOB\")'.", _read_weights, 1
    )
    where: Expr | None = option(
        None, str, "CONDITION", "Use only the rows that meet it, as in 'age >= 18'.", read_filter, 1
    )
    complete: tuple[str, ...] = option(
        (),
        Names,
        "COLUMNS",
        "Use only the rows that have all of these, as in a,b, so that a series of models shares its rows.",
        split_names,
        sent=False,
    )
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
        if self.epsilon:
            check_noisy_fit(self)
        links = ", ".join(LINKS_OF[self.family])
        require(self.link in LINKS_OF[self.family], f"The {self.family} family takes the links {links}.")
        if self.family is FamilyName.NEGATIVE_BINOMIAL:
            require(self.theta >= 0 and isfinite(self.theta), "Give the negative binomial a positive --theta, or none.")
        else:
            require(self.theta == 0, "--theta needs --family negative-binomial.")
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
        if self.estimates_theta:
            require(self.method is Method.SMR_EXACT, "Estimating theta needs --method smr-exact. Or give --theta.")
            require(self.rounds not in (1, 2), "Estimating theta takes at least three rounds. Raise --rounds.")
        require(0 <= self.quadrature <= _MOST_NODES, f"--quadrature must be from 1 to {_MOST_NODES}.")
        require(
            self.integrates or not self.quadrature,
            "--quadrature needs a random intercept, in a binomial or Poisson model. A linear one is exact without.",
        )
        if self.family is FamilyName.COX or self.formula.is_survival:
            self._check_cox()
        elif self.formula.groups:
            self._check_mixed()

    def _check_mixed(self) -> None:
        require(len(self.formula.groups) == 1, "Crossed and nested random effects are not supported. Give one (1 | g).")
        require(
            self.family in MIXED_LINKS,
            f"A random intercept needs --family {', '.join(MIXED_LINKS)}. With {self.family}, use --cluster.",
        )
        links = MIXED_LINKS[self.family]
        require(self.link in links, f"With a random intercept, the {self.family} family takes {', '.join(links)}.")
        require(self.method is Method.SMR_EXACT, "A random intercept needs --method smr-exact.")
        require(
            self.cluster is None and self.robust is Robust.NONE,
            "A model with a random intercept has no sandwich. Leave out either it, or --cluster and --robust.",
        )
        require(
            (self.partition, self.blocks, self.by) == (Fit.partition, Fit.blocks, ()),
            "A mixed model takes each site as one block. Leave out --partition, --blocks and --by.",
        )
        require(self.rounds != 1, "A mixed model takes at least two rounds. Raise --rounds.")

    def _check_cox(self) -> None:
        require(self.family is FamilyName.COX, "A Surv() response needs --family cox.")
        require(
            self.formula.is_survival, "--family cox needs the response Surv(time, event) or Surv(start, stop, event)."
        )
        require(not self.formula.groups, "A Cox model takes no random term. Use strata(g), or --cluster g.")
        require(self.method is Method.SMR_EXACT, "--family cox needs --method smr-exact.")
        require(
            (self.partition, self.blocks, self.by) == (Fit.partition, Fit.blocks, ()),
            "A Cox model takes each site as one block. Leave out --partition, --blocks and --by.",
        )

    @property
    def kind(self) -> str:
        if self.epsilon:
            return "noisy_glm"
        if self.family is FamilyName.COX:
            return "cox"
        if self.formula.groups:
            return "mixed"
        return "negative_binomial" if self.estimates_theta else "clustered" if self.cluster else "glm"

    @cached_property
    def privacy(self) -> Privacy | None:
        return privacy_of(self) if self.epsilon else None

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
        if revision >= _NODES_REVISION:
            return self
        return replace(self, completed=0, quadrature=self.quadrature * (self.quadrature > 1))

    @property
    def estimates_theta(self) -> bool:
        return self.family is FamilyName.NEGATIVE_BINOMIAL and not self.theta

    def plain_glm(self, theta: float) -> "Fit":
        """Return the GLM whose rounds this fit runs. Clusters still drop rows, and have a sandwich of their own."""
        return replace(self, theta=theta, robust=Robust.NONE if self.cluster else self.robust)

    @property
    def revision(self) -> int:
        is_plain = self.kind == "glm" and not (self.formula.strata or self.formula.groups)
        least = _NODES_REVISION if self.completed else 1 if is_plain else POOL_REVISION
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
        return (Analysis((*formula.expressions(), *weights), where, crossed, *marking),)

    def spellings(self) -> set[str]:
        return super().spellings() | {spell_term(self.formula, term) for term in self.formula.terms}

    def title(self) -> str:
        return spell_formula(self.formula)

    def describe(self) -> str:
        options = [f"{self.family}/{self.link}", self.method, self.partition]
        if self.privacy:
            options[1:] = [f"epsilon {self.epsilon:g}", f"delta {self.privacy.delta:g}"]
        given = (("weights", self.weights), ("where", self.where))
        options += [f"{name} {spell(expr, constants=True)}" for name, expr in given if expr]
        options += [f"quadrature {self.quadrature}"] * (self.quadrature > 1)
        options += [f"by {', '.join(self.by)}"] * bool(self.by)
        options += [f"robust {self.robust}"] * (self.robust is not Robust.NONE)
        options += [f"cluster {spell(self.cluster, constants=True)}"] if self.cluster else []
        return f"{spell_formula(self.formula, constants=True)} ({'; '.join(options)})"
