"""Which expressions are conventional: an allow-list on their form alone. No I/O, and no row has a say.

Each part of an expression gets a `_Form`, from the columns upwards, and a part that has none is unusual. The forms say
how far a part has come on the one permitted way: a quantity, shifted and scaled, under one function, shifted and
scaled again, and then compared or cut. So a number of the analyst's can move a column, but can never fold a second
column into the place where the first has one person. docs/probing.md prints the list.

Every part is visited once, so the time is linear in the text. `protocol/conventions.py` applies this to a whole job,
with `unusual_parts(task)` and `has_own_numbers(task)`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import nan

from smr_common.choices import LinkName
from smr_common.errors import SmrError
from smr_common.formula.bases import scaling_of
from smr_common.formula.literals import number
from smr_common.formula.parameters import bind, operands
from smr_common.formula.rewriting import inverse_link
from smr_common.formula.tree import Call, Column, Expr, Function, Number, call_of

F = Function
_VAST = 1e12  # A larger shift rounds a column into steps, and a larger scale can make some rows overflow.
_LEAST_POWER, _MOST_POWER, _MOST_DEGREE = 0.1, 4.0, 6.0  # x * y^0.000001 would be a weighted sum in disguise.
_LINK_DEPTH = 5  # Of the deepest inverse link.

_BRACKETS = {F.PARENTHESES, F.IDENTITY, F.AS_NUMERIC, F.AS_DOUBLE, F.AS_DATE}
_ARITHMETIC = {F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.POWER}
_CALENDAR = {F.YEAR, F.QUARTER, F.MONTH, F.WEEKDAY}
_LOGS = {F.LOG, F.LOG2, F.LOG10, F.LOG1P}
_ROUNDINGS = {F.ROUND, F.FLOOR, F.CEILING, F.TRUNC, F.AS_INTEGER, F.FLOOR_DIVIDE}
_USUAL = _CALENDAR | _LOGS | _ROUNDINGS | {F.ABS, F.POLY, F.NS, F.BS}
_COMPARISONS = {F.LESS, F.LESS_EQUAL, F.GREATER, F.GREATER_EQUAL, F.EQUAL, F.NOT_EQUAL}
_SORTING = {F.IN, F.IS_NA, F.AND, F.OR, F.NOT, F.XOR, F.AS_LOGICAL, F.CUT, F.FACTOR, F.AS_FACTOR, F.AS_CHARACTER}
_SORTING |= {F.RELEVEL, F.RELEVEL_AT, F.DROPLEVELS, F.INTERACTION, F.CBIND, F.SURV}


class _Stage(Enum):
    CONSTANT = auto()
    SUM = auto()  # Of different columns, or one column.
    PRODUCT = auto()  # Of small powers of those, unshifted.
    CLAMPED = auto()  # A quantity under pmin() or pmax(), which the other may follow.
    SHAPED = auto()  # A quantity under its one function, or a choice among such.
    CLASSES = auto()  # A condition or a factor.
    MEAN = auto()  # fitted(), or 1 less it.
    WEIGHT = auto()  # What is made of that.


_QUANTITIES, _WEIGHTS = (_Stage.SUM, _Stage.PRODUCT), (_Stage.MEAN, _Stage.WEIGHT)


@dataclass(frozen=True)
class _Form:
    stage: _Stage
    value: float = 1.0  # A constant's own. Otherwise what the part has been multiplied by since its last function.
    shifted: bool = False
    numbers: int = 0  # How many of the analyst's it has.
    summed: frozenset[Expr] = frozenset()
    powers: tuple[float, ...] = (1.0,)  # Their sizes.

    @property
    def varies(self) -> bool:
        return self.stage is not _Stage.CONSTANT

    @property
    def is_unshifted(self) -> bool:
        return self.stage in _QUANTITIES and not self.shifted


class _Unusual(Exception):
    def __init__(self, part: Expr) -> None:
        self.part = part


def unusual_part(expr: Expr, *, as_weights: bool = False) -> Expr | None:
    """Return the first and smallest part of a checked expression that is not conventional, if there is one."""
    try:
        _form(expr, as_weights)
    except _Unusual as found:
        return found.part
    return None


def _form(expr: Expr, as_weights: bool) -> _Form:
    if isinstance(expr, Column):
        return _Form(_Stage.SUM, summed=frozenset([expr]))
    if not isinstance(expr, Call):
        return _Form(_Stage.CONSTANT, expr.value if isinstance(expr, Number) else 1.0)
    if expr.function is F.FITTED:
        found = _fitted(expr) if as_weights else None
    else:
        found = _of_call(expr, [_form(operand, as_weights) for operand in operands(expr)])
    if found is None:
        raise _Unusual(expr)
    return found


def _of_call(call: Call, parts: Sequence[_Form]) -> _Form | None:
    function, varying = call.function, [part for part in parts if part.varies]
    if function is F.SITE:
        return _Form(_Stage.CLASSES)
    if function in (F.MEAN, F.SD):
        return _Form(_Stage.CONSTANT, number(bind(call).get(".value", Number(1.0))))
    if not varying:
        return _Form(_Stage.CONSTANT, _folded(call, parts))
    first, numbers = varying[0], sum(part.numbers if part.varies else 1 for part in parts)
    if function in _BRACKETS or (function is F.AS_INTEGER and first.stage is _Stage.CLASSES):
        return first
    if any(part.stage in _WEIGHTS for part in varying):
        return _weight(function, parts)
    if function is F.AS_CHARACTER and first.stage is _Stage.SUM and not numbers:
        return first  # As in as.numeric(as.character(x)).
    if function is F.IFELSE:
        return _Form(_Stage.SHAPED, numbers=numbers)
    if function in _SORTING or function in _COMPARISONS:
        # Two sides that vary draw a line between two columns. With two numbers it could pass through one person.
        aimed = function in _COMPARISONS and len(varying) > 1 and numbers > 1
        return None if aimed else _Form(_Stage.CLASSES, numbers=numbers + 2 * (len(call.arguments) > len(parts)))
    if function is F.SCALE:
        scaling = scaling_of(call)
        centred = _shifted(first, 1.0 if scaling.center is None else scaling.center)
        return centred and _scaled(centred, 1 / (scaling.scale or 1.0))
    if function is F.SQRT:
        return _power(first, 0.5)
    if function in _ARITHMETIC:
        return _arithmetic(function, parts)
    if function in (F.PMIN, F.PMAX):
        if len(varying) > 1 and not all(part.stage in _QUANTITIES and not part.numbers for part in varying):
            return None
        return _Form(_Stage.CLAMPED, numbers=numbers) if first.stage in (*_QUANTITIES, _Stage.CLAMPED) else None
    if function not in _USUAL or varying != [parts[0]] or first.stage not in _QUANTITIES:
        return None
    if function in _CALENDAR | _LOGS and not numbers and isinstance(operands(call)[0], Column):
        return _Form(_Stage.SUM, summed=frozenset([call]))  # It leaves the analyst no choice, and counts as a column.
    return _Form(_Stage.SHAPED, numbers=numbers)


def _folded(call: Call, parts: Sequence[_Form]) -> float:
    """Return a constant's value. One that cannot be worked out here may be compared with, but shifts nothing."""
    if call.function in (F.PARENTHESES, F.IDENTITY, F.AS_DATE, F.AS_NUMERIC):
        return parts[0].value
    try:
        return number(call_of(call.function, *(Number(part.value) for part in parts)))
    except (SmrError, TypeError, ValueError):
        return nan


def _shifted(form: _Form, by: float) -> _Form | None:
    if not by:
        return form
    return replace(form, shifted=True, numbers=form.numbers + 1) if abs(by) <= _VAST * abs(form.value) else None


def _scaled(form: _Form, by: float) -> _Form | None:
    scaled = replace(form, value=form.value * by, numbers=form.numbers + (abs(by) != 1))
    return scaled if 1 / _VAST <= abs(scaled.value) <= _VAST else None


def _arithmetic(function: Function, parts: Sequence[_Form]) -> _Form | None:
    if len(parts) == 1:
        return parts[0]
    left, right = parts
    if function is F.POWER:
        return None if right.varies else _power(left, right.value)
    if function is F.DIVIDE:
        inverse = _power(right, -1.0) if right.varies else replace(right, value=1 / (right.value or nan))
        return inverse and _arithmetic(F.MULTIPLY, [left, inverse])
    if not (left.varies and right.varies):
        form, constant = (left, right) if left.varies else (right, left)
        return (_scaled if function is F.MULTIPLY else _shifted)(form, constant.value)
    numbers = left.numbers + right.numbers
    if function is F.MULTIPLY:
        product = _Form(_Stage.PRODUCT, left.value, numbers=numbers, powers=left.powers + right.powers)
        return _product(product, right.value) if left.is_unshifted and right.is_unshifted else None
    alike = left.stage is right.stage is _Stage.SUM and abs(left.value) == abs(right.value)
    if not alike or not left.summed.isdisjoint(right.summed):
        return None
    return _Form(_Stage.SUM, left.value, left.shifted or right.shifted, numbers, left.summed | right.summed)


def _power(base: _Form, power: float) -> _Form | None:
    if not _LEAST_POWER <= abs(power) <= _MOST_POWER:
        return None
    if base.is_unshifted:
        raised = _Form(_Stage.PRODUCT, numbers=base.numbers, powers=tuple(each * abs(power) for each in base.powers))
        return _product(raised, abs(base.value) ** power)
    # A negative power of a shifted quantity is a spike.
    return _Form(_Stage.SHAPED, numbers=base.numbers + 1) if base.stage in _QUANTITIES and power > 0 else None


def _product(form: _Form, scale: float) -> _Form | None:
    is_small = min(form.powers) >= _LEAST_POWER and sum(form.powers) <= _MOST_DEGREE
    scaled = _scaled(form, scale) if is_small else None
    return scaled and replace(scaled, numbers=form.numbers)


def _weight(function: Function, parts: Sequence[_Form]) -> _Form | None:
    """Such as 1 / p, (1 - t) / (1 - p) or p / (1 - p), added up, chosen among, or capped."""
    is_weight = [part.stage in _WEIGHTS for part in parts]
    fixed = [weight or not part.varies for part, weight in zip(parts, is_weight, strict=True)]
    match function, parts:
        case F.SUBTRACT, [_Form(_Stage.CONSTANT, 1.0), _Form(_Stage.MEAN) as mean]:
            return mean
        case F.POWER, [_, _Form(_Stage.CONSTANT, power)]:
            usual = abs(power) in (0.5, 1, 2)
        case F.MULTIPLY | F.DIVIDE, _:
            usual = all(own or _is_indicator(part) for part, own in zip(parts, fixed, strict=True))
        case F.ADD, _:
            usual = all(is_weight)
        case F.IFELSE, _:
            usual = not is_weight[0]
        case _:
            usual = function in (F.PMIN, F.PMAX) and all(fixed)
    return _Form(_Stage.WEIGHT) if usual else None


def _is_indicator(form: _Form) -> bool:
    """A condition, a column, or 1 less either."""
    return form.stage is _Stage.CLASSES or (len(form.summed) == 1 and abs(form.value) == 1 and form.numbers <= 1)


def _fitted(call: Call) -> _Form | None:
    """The analyst's end writes the mean into the job, so it must be shown to be that of a conventional model."""
    mean = eta = bind(call).get(".mean")
    found = mean
    for _ in range(_LINK_DEPTH):
        if not isinstance(eta, Call) or not (inner := [each for each in eta.arguments if isinstance(each, Call)]):
            break
        eta = inner[-1]
        found = eta if any(inverse_link(link, eta) == mean for link in LinkName) else found
    return _Form(_Stage.MEAN) if found is None or _is_predictor(found) else None


def _is_predictor(expr: Expr) -> bool:
    match expr:
        case Call(F.ADD, parts) | Call(F.MULTIPLY, (Call(F.COMBINE), Call(F.COMBINE | F.ADD | F.MULTIPLY)) as parts):
            return all(map(_is_predictor, parts))
        case Call(F.COMBINE):
            return unusual_part(bind(expr)["x"]) is None
    return unusual_part(expr) is None  # The intercept, or an offset.
