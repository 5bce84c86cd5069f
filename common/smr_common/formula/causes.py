"""Competing risks, which R writes as a Surv() whose event is a factor."""

from smr_common.formula.naming import given_name
from smr_common.formula.parameters import operands
from smr_common.formula.tree import Call, Expr, Function

F = Function
_FACTORS = (F.FACTOR, F.AS_FACTOR, F.CUT, F.RELEVEL, F.RELEVEL_AT, F.INTERACTION, F.SITE)


def is_factor_call(expr: Expr) -> bool:
    """Whether it is a factor whatever its columns hold."""
    inner = expr.arguments[0] if isinstance(expr, Call) and given_name(expr) else expr
    return isinstance(inner, Call) and inner.function in _FACTORS


def cause_of(response: Expr) -> Expr | None:
    """Return the factor of Surv(time, factor(cause)), or None for any other response."""
    is_survival = isinstance(response, Call) and response.function is F.SURV
    event = operands(response)[-1] if is_survival and isinstance(response, Call) else None
    return event if event is not None and is_factor_call(event) else None
