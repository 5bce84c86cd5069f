"""A fitted model, whole, for sites to score their rows with."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite
from typing import TYPE_CHECKING

from smr_common.formula.layout import Levels, lay_out
from smr_common.formula.tree import Expr
from smr_common.kinds.models import model_of
from smr_common.limits import require_within
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Analysis, Task, Term, require

if TYPE_CHECKING:
    from smr_common.protocol.messages import Plan


def has_one_score(fit: Fit) -> bool:
    return fit.formula.is_survival or not model_of(fit).without_mean


@dataclass(frozen=True)
class AppliedModel(Task):
    fit: Fit
    coefficients: tuple[float, ...]
    response_levels: Levels
    levels: tuple[Levels, ...]
    fit_job: str
    fit_sites: tuple[str, ...]
    mixed: bool = False  # The fit had random intercepts, which count as 0 here.

    def __post_init__(self) -> None:
        formula = self.fit.formula
        require(has_one_score(self.fit) and not formula.groups, "Only a GLM or a Cox model has one score for a row.")
        require(not self.fit.epsilon, "The job has no noise, so it must not claim an epsilon.")
        require(not (self.fit.impute or self.fit.penalty), "A fitted model is applied to complete rows, as it is.")
        require(len(self.levels) == len(formula.variables), "Each variable needs its list of levels.")
        require(len(self.response_levels) in (0, 2), "A text response needs two levels.")
        require_within("levels", max(map(len, self.levels), default=0))
        require_within("sites", len(self.fit_sites))
        require(re.fullmatch(r"[a-z0-9-]{1,16}", self.fit_job), "The fit must be named by its job's id.")
        terms = lay_out(formula, self.levels).names
        require(len(self.coefficients) == len(terms), f"The model needs {len(terms)} coefficients.")
        require(all(map(isfinite, self.coefficients)), "Each coefficient must be finite.")

    def plan(self, min_block_rows: int) -> "Plan":
        from smr_common.protocol.messages import Plan  # It loads NumPy, which a fit's command does without.

        return Plan(self.response_levels, self.levels, min_block_rows)

    @property
    def least_rows(self) -> int:
        return self.fit.least_rows

    def expressions(self) -> Iterator[Expr]:
        return self.fit.expressions()

    @property
    def own_filter(self) -> Expr | None:
        return self.fit.own_filter

    def analyses(self) -> tuple[Analysis, ...]:
        return self.fit.analyses()

    def named_parts(self) -> Iterator[tuple[str, Term]]:
        return self.fit.named_parts()
