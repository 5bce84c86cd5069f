"""What the guard reads off an expression's form. Any form that is not known to be plain is tailored."""

from collections.abc import Iterator

from smr_common.formula.conditions import COMPARISONS
from smr_common.formula.literals import is_flag
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.traits import is_tailored
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text

F = Function
_BRACKETS = (F.PARENTHESES, F.IDENTITY, F.FITTED)
_TRUTHS = (*COMPARISONS, F.IN, F.AND, F.OR, F.NOT, F.XOR, F.IS_NA, F.AS_LOGICAL)
_LABELS = (F.FACTOR, F.AS_FACTOR, F.RELEVEL, F.RELEVEL_AT, F.INTERACTION, F.AS_CHARACTER, F.DROPLEVELS)
_CALENDAR = (F.YEAR, F.QUARTER, F.MONTH, F.WEEKDAY)
_MODEST = 1e6  # Adding a vast number rounds a column, and so cuts it into steps.


def bare(expr: Expr) -> Expr:
    while isinstance(expr, Call) and expr.function in _BRACKETS and operands(expr):
        (expr,) = operands(expr)
    return expr


def is_call(expr: Expr, *functions: Function) -> bool:
    return isinstance(expr, Call) and expr.function in functions


def is_constant(expr: Expr) -> bool:
    if is_call(expr, F.MEAN, F.SD):
        return True
    if isinstance(expr, Call):
        return expr.function is not F.SITE and all(map(is_constant, operands(expr)))
    return not isinstance(expr, Column)


def parts(expr: Expr) -> list[Expr]:
    """Return the operands that vary by row, without their brackets."""
    return [bare(part) for part in operands(expr) if not is_constant(part)] if isinstance(expr, Call) else []


def roots(expr: Expr) -> list[Expr]:
    """Return the columns of cbind() or Surv(), or else the expression itself."""
    return parts(expr) if is_call(expr, F.CBIND, F.SURV) else [bare(expr)]


def is_truth(expr: Expr) -> bool:
    return is_call(expr, *_TRUTHS)


def is_factor(expr: Expr) -> bool:
    if not isinstance(expr, Call):
        return isinstance(expr, Text)
    if expr.function is F.IFELSE:
        return any(is_factor(bare(branch)) for branch in operands(expr)[1:])
    return expr.function in _LABELS or (expr.function is F.CUT and not is_flag(bind(expr).get("labels")))


def is_condition(expr: Expr) -> bool:
    return is_truth(expr) or is_factor(expr)


def is_rescaled(expr: Expr) -> bool:
    """Whether `expr` is a column with one modest number added or multiplied in, or scale() of a column."""
    if not is_call(expr, F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.SCALE):
        return False
    assert isinstance(expr, Call)
    varying = parts(expr)
    if len(varying) != 1 or not isinstance(varying[0], Column):
        return False
    if expr.function is F.DIVIDE and is_constant(expr.arguments[0]):
        return False
    calls = list(calls_of(expr))
    numbers = [abs(each.value) for call in calls for each in call.arguments if isinstance(each, Number)]
    simple = all(call.function in (F.SUBTRACT, F.MEAN, F.SD, *_BRACKETS) for call in calls[1:])
    return simple and all(value == 0 or 1 / _MODEST <= value <= _MODEST for value in numbers)


def is_plain(expr: Expr) -> bool:
    """Whether `expr` is a column, a constant, or one step from a column that leaves the analyst no choice of row."""
    if not isinstance(expr, Call) or is_constant(expr) or is_rescaled(expr):
        return True
    inner = parts(expr)
    if expr.function in _LABELS and expr.function is not F.INTERACTION:
        return "levels" not in bind(expr) and all(map(is_plain, inner))
    if expr.function in _CALENDAR or not (is_tailored(expr) or expr.function in (F.EXP, F.EXPM1)):
        return len(operands(expr)) <= 1 and all(isinstance(part, Column) for part in inner)
    return False


def is_polynomial(expr: Expr) -> bool:
    """Whether it is a square, a cube or a basis of a plain value."""
    if not isinstance(expr, Call) or not all(map(is_plain, parts(expr))):
        return False
    return is_call(expr, F.POLY, F.NS, F.BS) or (is_call(expr, F.POWER) and expr.arguments[1] in (Number(2), Number(3)))


def conjuncts(where: Expr | None) -> Iterator[Expr]:
    if where is not None and is_call(where := bare(where), F.AND):
        assert isinstance(where, Call)
        for operand in operands(where):
            yield from conjuncts(operand)
    elif where is not None:
        yield where


def column_required(conjunct: Expr) -> Column | None:
    """Return the x of `!is.na(x)`."""
    for function in (F.NOT, F.IS_NA):
        if not is_call(conjunct, function) or not parts(conjunct):
            return None
        (conjunct,) = parts(conjunct)
    return conjunct if isinstance(conjunct, Column) else None


def is_bound(conjunct: Expr) -> bool:
    """Whether it compares one plain value with constants, as `age >= 18` does."""
    if is_call(conjunct, F.NOT) and parts(conjunct):
        (conjunct,) = parts(conjunct)
    inner = parts(conjunct)
    return is_call(conjunct, F.IN, *COMPARISONS) and len(inner) == 1 and is_plain(inner[0])


def names(*exprs: Expr) -> frozenset[str]:
    return frozenset(name for expr in exprs for name in columns_of(expr))
