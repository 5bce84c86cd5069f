"""Which fit to standardise, and over the levels of which factor."""

from dataclasses import dataclass, replace
from math import isfinite
from typing import Self

from smr_common.choices import JobKind
from smr_common.errors import SmrError
from smr_common.formula.columns import column_key
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.kinds.models import model_of
from smr_common.protocol.applied_model import AppliedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import require

MARGINS_REVISION = 3
MOST_COEFFICIENTS = 200  # Their covariance must fit in a job.


@dataclass(frozen=True, kw_only=True)
class Margins(AppliedModel):
    variable: int  # The factor's place among the formula's variables.
    level: float
    covariance: tuple[float, ...] = ()  # The lower triangle, by rows, with 0 for an aliased coefficient.
    df: int = 0  # Of the t distribution, or 0 for the normal.
    figures: bytes = b""  # The aggregator's signed word for the coefficients.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_margins(self.fit)
        p = len(self.coefficients)
        require(p <= MOST_COEFFICIENTS, f"Margins take at most {MOST_COEFFICIENTS} coefficients. Fit fewer terms.")
        require(any(self.variable in term for term in self.fit.formula.terms), "The factor must be in a term.")
        require(0 < self.level < 1, "The confidence level must lie between 0 and 1.")
        is_sound = len(self.covariance) in (0, p * (p + 1) // 2) and all(map(isfinite, self.covariance))
        require(is_sound, "The fit has no finite covariance, so its margins have no errors. Simplify the model.")

    @property
    def kind(self) -> JobKind:
        return JobKind.MARGINS

    @property
    def revision(self) -> int:
        return MARGINS_REVISION

    @property
    def factor(self) -> Expr:
        return self.fit.formula.variables[self.variable]

    def as_planned(self) -> Self:
        return replace(self, covariance=(), df=0, figures=b"")

    def title(self) -> str:
        return f"margins of {spell(self.factor)} in {self.fit.title()}"

    def describe(self) -> str:
        return f"margins of {spell(self.factor)}, at the coefficients of job {self.fit_job}: {self.fit.describe()}"


def require_margins(fit: Fit) -> None:
    if model_of(fit).without_mean:
        raise _error(
            "Margins need a model with one mean for each row. Fit a binomial model of one category, or of the event "
            "by a fixed time."
        )
    if fit.penalty:
        raise _error("A penalised fit has no standard errors, so nor would its margins. Fit without --penalty.")
    if fit.privacy:
        raise _error("The fit has noise, and its margins would have none. Use `contrast`, which asks no site.")


def place_of_factor(fit: Fit, name: str) -> int:
    """Find it as the formula spells it, or by its one column, as `dose` finds `factor(dose)`."""
    require_margins(fit)
    formula = fit.formula
    used = {at: formula.variables[at] for at in sorted({at for term in formula.terms for at in term})}
    spelt = [at for at, expr in used.items() if spell(expr).replace(" ", "") == name.replace(" ", "")]
    found = spelt or [at for at, expr in used.items() if _keys(expr) == {column_key(name.strip("`"))}]
    if not found:
        raise _error(f"The model has no `{name}`. Name a factor among: {', '.join(map(spell, used.values()))}.")
    factor = used.pop(found[0])
    for other in (*used.values(), *formula.offsets):
        if _keys(other) & _keys(factor):
            raise _error(
                f"`{spell(other)}` depends on `{spell(factor)}`, and would not follow it from level to level. Write "
                "the model with the factor and its interactions alone."
            )
    return found[0]


def no_factor(expr: Expr) -> SmrError:
    return _error(f"`{spell(expr)}` is a number, which has no levels. Fit the model with factor() or cut() of it.")


def _keys(expr: Expr) -> set[str]:
    return {*map(column_key, columns_of(expr))}


def _error(message: str) -> SmrError:
    return SmrError("margins", message)
