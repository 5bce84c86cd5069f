"""Which columns a fit with --impute fills in, and which of its formulas a site can check. No I/O."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from smr_common.choices import JobKind
from smr_common.formula.columns import column_key
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function
from smr_common.kinds.model_kind import require_one_block
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit

F = Function
MOST_SETS = 100
_SMOOTH = {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.POWER, F.PARENTHESES, F.IDENTITY, F.AS_NUMERIC, F.AS_DOUBLE}
_SMOOTH |= {F.LOG, F.LOG2, F.LOG10, F.LOG1P, F.SQRT, F.SCALE, F.POLY, F.MEAN, F.SD, F.VECTOR, F.INTERACTION}


def check_imputation(fit: "Fit") -> None:
    require(2 <= fit.impute <= MOST_SETS, f"--impute takes from 2 to {MOST_SETS} imputations. 20 is usual.")
    require(
        fit.kind in (JobKind.GLM, JobKind.COX),
        "--impute is for a GLM or a Cox model, without noise or a random term. The negative binomial then needs "
        "--theta.",
    )
    require_one_block(fit, "A fit with --impute")
    for expr in fit.formula.variables:
        require(
            all(call.function is not F.IS_NA for call in calls_of(expr)),
            f"`{spell(expr)}` asks what is missing, and after --impute nothing is. Leave one of them out.",
        )


def imputable_columns(fit: "Fit") -> list[str]:
    """Return the covariates' columns. One that is also in the response, say, is needed as it was recorded."""
    if not fit.impute:
        return []
    formula = fit.formula
    needed = (formula.response, *formula.offsets, *formula.strata, fit.weights, fit.cluster)
    taken = {column_key(name) for expr in filter(None, needed) for name in columns_of(expr)}
    names = (name for expr in formula.variables for name in columns_of(expr))
    return [name for name in dict.fromkeys(names) if column_key(name) not in taken]


def imputable_variables(fit: "Fit") -> list[Expr]:
    columns = set(imputable_columns(fit))
    return [expr for expr in fit.formula.variables if not columns.isdisjoint(columns_of(expr))]


def unchecked_parts(fit: "Fit") -> Iterator[tuple[Expr, Call]]:
    """Yield each variable that cuts or bends several columns together, with the part that does.

    The guard sees only recorded values. Such a variable could aim by one column at a person who lacks the other.
    """
    for expr in imputable_variables(fit):
        calls = (call for call in calls_of(expr) if call.function not in _SMOOTH)
        if part := next((call for call in calls if len({*map(column_key, columns_of(call))}) > 1), None):
            yield expr, part
