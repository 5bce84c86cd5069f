"""Tell the times that a site has recorded from those that an analyst has worked out.

Groups of times respect fixed landmarks. An analyst who could shift the times under them could move a cut at will.
So a change of unit is applied only after the groups are formed, and any other formula gets groups without landmarks.
"""

from typing import NamedTuple

from smr_common.formula.parameters import operands
from smr_common.formula.tree import Call, Column, Expr, Function, Number, call_of

F = Function
_WRAPPERS = (F.PARENTHESES, F.IDENTITY, F.AS_NUMERIC, F.AS_DOUBLE)


class TimeScale(NamedTuple):
    response: Expr  # Its times, multiplied by `factor`, are those that were asked for.
    factor: float
    recorded: bool


def time_scale(response: Expr, choices: bool) -> TimeScale:
    """With `choices`, a choice among recorded times is one too, as it is from revision 3."""
    assert isinstance(response, Call)
    *times, event = operands(response)
    bases, factors = zip(*map(_without_unit, times), strict=True)
    if len(set(factors)) > 1 or not all(_is_recorded(base, choices) for base in bases):
        return TimeScale(response, 1.0, False)
    return TimeScale(response if factors[0] == 1 else call_of(F.SURV, *bases, event), factors[0], True)


def _unwrapped(expr: Expr) -> Expr:
    return _unwrapped(operands(expr)[0]) if isinstance(expr, Call) and expr.function in _WRAPPERS else expr


def _without_unit(expr: Expr) -> tuple[Expr, float]:
    match _unwrapped(expr):
        case Call(F.DIVIDE | F.MULTIPLY as function, (base, Number(value))) if 1e-9 < value < 1e9:
            return base, value if function is F.MULTIPLY else 1 / value
    return expr, 1.0


def _is_recorded(expr: Expr, choices: bool) -> bool:
    """Whether it is a column, or the difference of two, as of dates."""
    match _unwrapped(expr):
        case Call(F.SUBTRACT, parts):
            return all(isinstance(_unwrapped(part), Column) for part in parts)
        case Call(F.IFELSE | F.PMIN | F.PMAX as function) as call if choices:
            return all(_is_recorded(part, choices) for part in operands(call)[function is F.IFELSE :])
        case other:
            return isinstance(other, Column)
