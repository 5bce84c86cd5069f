"""What an analyst asks for. Building one of these checks it, at the analyst, the aggregator and each site."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite

from smr_common.choices import LINKS_OF, FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.errors import SmrError
from smr_common.formula.signatures import check_expression, check_formula, columns_of
from smr_common.formula.spelling import spell, spell_formula, spell_term
from smr_common.formula.tree import Call, Column, Expr, Formula, Function
from smr_common.limits import require_within

_MEMBER_NAME = re.compile(r"[^\W_][\w.-]{0,47}")
MAX_TIMEOUT = 366 * 86_400


def check_member_name(name: str) -> str:
    if not _MEMBER_NAME.fullmatch(name):
        raise SmrError(
            "name",
            f"{name[:60]!r} cannot be a name. Use up to 48 letters, digits, dots, dashes and underscores, "
            "starting with a letter or a digit.",
        )
    return name


def _require(satisfied: bool, message: str) -> None:
    if not satisfied:
        raise SmrError("options", message)


@dataclass(frozen=True)
class Fit:
    formula: Formula
    family: FamilyName
    link: LinkName
    theta: float = 0.0
    weights: Expr | None = None
    where: Expr | None = None
    method: Method = Method.SMR_EXACT
    partition: PartitionName = PartitionName.TREE
    blocks: int = 64
    splits: int = 4
    by: tuple[str, ...] = ()
    rounds: int = 0  # 0 leaves it to the method.
    seed: int = 0
    robust: Robust = Robust.NONE
    level: float = 0.95
    min_block_rows: int = 0

    def __post_init__(self) -> None:
        check_formula(self.formula)
        for expr in (self.weights, self.where, *map(Column, self.by)):
            if expr is not None:
                check_expression(expr)
        for limit in ("blocks", "splits", "rounds"):
            require_within(limit, getattr(self, limit))
        require_within("terms", len(self.by))
        links = ", ".join(LINKS_OF[self.family])
        _require(self.link in LINKS_OF[self.family], f"The {self.family} family takes the links {links}.")
        if self.family is FamilyName.NEGATIVE_BINOMIAL:
            _require(self.theta > 0 and isfinite(self.theta), "Give the negative binomial a positive --theta.")
        else:
            _require(self.theta == 0, "--theta needs --family negative-binomial.")
        _require(self.family.is_binomial or not self.has_trials, "cbind() needs --family binomial.")
        _require(self.blocks > 0 and self.splits > 0, "--blocks and --splits must be at least 1.")
        _require(0 < self.level < 1, "--level must lie between 0 and 1, as 0.95 does.")
        for name, value in (("seed", self.seed), ("min-block-rows", self.min_block_rows)):
            _require(0 <= value < 2**31, f"--{name} must be from 0 to {2**31 - 1}.")
        _require(
            self.method is not Method.MIDPOINT or self.partition.is_grid,
            "Mid-points need a grid: add --partition equal-depth or equal-width.",
        )
        _require(
            self.method in (Method.SMR_EXACT, Method.SMR) or self.rounds <= 1,
            f"--method {self.method} takes one round. Leave out --rounds.",
        )
        _require(self.robust is Robust.NONE or self.method is Method.SMR_EXACT, "--robust needs --method smr-exact.")

    @property
    def has_trials(self) -> bool:
        return isinstance(self.formula.response, Call) and self.formula.response.function is Function.CBIND

    @property
    def planned_rounds(self) -> int:
        """The fixed number of rounds, or 0 to run until convergence. The paper's T leaves out the first."""
        if self.method is Method.SMR:
            return 1 + (self.rounds or 3)
        return self.rounds if self.method is Method.SMR_EXACT else 1

    def expressions(self) -> Iterator[Expr]:
        formula = self.formula
        yield from (formula.response, *formula.variables, *formula.offsets, *map(Column, self.by))
        yield from (expr for expr in (self.weights, self.where) if expr is not None)

    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for expr in self.expressions() for name in columns_of(expr)))

    def spellings(self) -> set[str]:
        """Return every name by which a refusal may point at a part of this model."""
        terms = (spell_term(self.formula, term) for term in self.formula.terms)
        return {*self.columns(), *map(spell, self.expressions()), *terms}

    def describe(self) -> str:
        """Return all that decides what a site computes, in one line."""
        options = [f"{self.family}/{self.link}", self.method, self.partition]
        options += [f"{name} {spell(e)}" for name, e in (("weights", self.weights), ("where", self.where)) if e]
        options += [f"by {', '.join(self.by)}"] * bool(self.by)
        options += [f"robust {self.robust}"] * (self.robust is not Robust.NONE)
        return f"{spell_formula(self.formula)} ({'; '.join(options)})"


@dataclass(frozen=True)
class Job:
    nonce: bytes
    analyst: str
    sites: tuple[str, ...]
    timeout: int
    fit: Fit | None  # None lists the sites' columns.

    def __post_init__(self) -> None:
        require_within("sites", len(self.sites))
        for name in (self.analyst, *self.sites):
            check_member_name(name)
        _require(0 < len(self.sites) == len(set(self.sites)), "Name at least one site, and each only once.")
        _require(0 < self.timeout <= MAX_TIMEOUT, "--timeout must be from one second to a year.")

    def describe(self) -> str:
        return self.fit.describe() if self.fit else "list the columns"
