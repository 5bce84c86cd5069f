"""What the service must know of an expression without evaluating it. A function not listed here fails closed."""

from smr_common.formula.signatures import bind, operands
from smr_common.formula.tree import Call, Column, Expr, Function

F = Function
_FIRST_REVISION = frozenset(
    {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.POWER, F.MODULO, F.FLOOR_DIVIDE, F.PARENTHESES, F.IDENTITY}
    | {F.LESS, F.LESS_EQUAL, F.GREATER, F.GREATER_EQUAL, F.EQUAL, F.NOT_EQUAL, F.IN, F.AND, F.OR, F.NOT, F.IS_NA}
    | {F.LOG, F.LOG2, F.LOG10, F.LOG1P, F.EXP, F.SQRT, F.ABS, F.YEAR, F.QUARTER, F.MONTH, F.WEEKDAY}
    | {F.FACTOR, F.AS_FACTOR, F.RELEVEL, F.CUT, F.POLY, F.NS, F.SITE, F.CBIND, F.VECTOR}
)
# Smooth functions of their operands, and those that only gather columns or name their categories.
_UNTAILORED = frozenset(
    {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.POWER, F.PARENTHESES, F.IDENTITY}
    | {F.LOG, F.LOG2, F.LOG10, F.LOG1P, F.EXP, F.SQRT}
    | {F.FACTOR, F.AS_FACTOR, F.RELEVEL, F.SITE, F.CBIND, F.SURV}
)


def revision_of(expr: Expr) -> int:
    """Return the first revision of the protocol that accepts `expr` and gives it today's meaning."""
    if not isinstance(expr, Call):
        return 1
    return max(map(revision_of, expr.arguments), default=1) if expr.function in _FIRST_REVISION else 2


def is_tailored(expr: Expr) -> bool:
    """Whether `expr` has, at any depth, a comparison, break, knot, jump or kink, or a value of the analyst's."""
    if not isinstance(expr, Call):
        return not isinstance(expr, Column)
    if expr.function not in _UNTAILORED or (expr.function is F.FACTOR and "levels" in bind(expr)):
        return True
    return any(map(is_tailored, operands(expr)))
