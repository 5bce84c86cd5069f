"""What the service must know of an expression without evaluating it. A function not listed here fails closed."""

from smr_common.formula.literals import flag
from smr_common.formula.naming import given_name
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import calls_of
from smr_common.formula.tree import Call, Column, Expr, Function, Logical, Number

F = Function
_FIRST_REVISION = frozenset(
    {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.POWER, F.MODULO, F.FLOOR_DIVIDE, F.PARENTHESES, F.IDENTITY}
    | {F.LESS, F.LESS_EQUAL, F.GREATER, F.GREATER_EQUAL, F.EQUAL, F.NOT_EQUAL, F.IN, F.AND, F.OR, F.NOT, F.IS_NA}
    | {F.LOG, F.LOG2, F.LOG10, F.LOG1P, F.EXP, F.SQRT, F.ABS, F.YEAR, F.QUARTER, F.MONTH, F.WEEKDAY}
    | {F.FACTOR, F.AS_FACTOR, F.RELEVEL, F.CUT, F.POLY, F.NS, F.SITE, F.CBIND, F.VECTOR}
)
# The parameters that those had, required and optional, if more than `x`.
_FIRST_PARAMETERS: dict[Function, tuple[set[str], set[str]]] = {
    F.FACTOR: ({"x"}, {"levels"}),
    F.RELEVEL: ({"x", "ref"}, set()),
    F.CUT: ({"x", "breaks"}, {"labels", "include.lowest", "right"}),
    F.POLY: ({"x", "degree"}, {"raw"}),
    F.NS: ({"x", "Boundary.knots"}, {"knots"}),
    F.SITE: (set(), set()),
    F.CBIND: ({"successes", "failures"}, set()),
}
# Smooth functions of their operands, and those that only gather columns or name their categories.
_UNTAILORED = frozenset(
    {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.POWER, F.PARENTHESES, F.IDENTITY}
    | {F.LOG, F.LOG2, F.LOG10, F.LOG1P, F.EXP, F.EXPM1, F.SQRT, F.ASINH, F.AS_NUMERIC, F.AS_DOUBLE}
    | {F.FACTOR, F.AS_FACTOR, F.AS_CHARACTER, F.DROPLEVELS, F.RELEVEL, F.RELEVEL_AT, F.SITE, F.CBIND, F.SURV}
)


def revision_of(expr: Expr) -> int:
    """Return the first revision of the protocol that accepts `expr` and gives it today's meaning."""
    if any(map(given_name, calls_of(expr))):
        return 3
    return 1 if all(map(_is_of_first_revision, calls_of(expr))) else 2


def _is_of_first_revision(call: Call) -> bool:
    if call.function not in _FIRST_REVISION:
        return False
    data = {id(operand) for operand in operands(call)}
    if not all(id(argument) in data or _is_literal(argument) for argument in call.arguments):
        return False
    if not call.function[0].isalpha() or call.function is F.VECTOR:
        return True
    bound = bind(call)
    required, optional = _FIRST_PARAMETERS.get(call.function, ({"x"}, set()))
    return (
        required <= bound.keys() <= required | optional
        and flag(bound.get("raw"), True)
        and not isinstance(bound.get("labels"), Logical)
    )


def _is_literal(expr: Expr) -> bool:
    match expr:
        case Call(F.VECTOR) | Call(F.SUBTRACT, (Number(),)):
            return True
    return not isinstance(expr, Call)


def is_tailored(expr: Expr) -> bool:
    """Whether `expr` has, at any depth, a comparison, break, knot, jump or kink, or a value of the analyst's."""
    if not isinstance(expr, Call):
        return not isinstance(expr, Column)
    if expr.function not in _UNTAILORED or (expr.function is F.FACTOR and "levels" in bind(expr)):
        return True
    return any(map(is_tailored, operands(expr)))
