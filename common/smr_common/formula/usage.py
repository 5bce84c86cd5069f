"""What kind each column and expression has, going by its use alone. With noise, no row may have a say in that."""

import re
from collections.abc import Iterable, Iterator, Mapping

from smr_common.formula.columns import ColumnKind
from smr_common.formula.literals import is_flag
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import calls_of
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text

F = Function
_EQUALITIES = (F.EQUAL, F.NOT_EQUAL)
_COMPARISONS = (*_EQUALITIES, F.LESS, F.LESS_EQUAL, F.GREATER, F.GREATER_EQUAL)
_LOGICAL = (*_COMPARISONS, F.IN, F.AND, F.OR, F.NOT, F.XOR, F.IS_NA, F.AS_LOGICAL, F.NA, F.T, F.F)
_OF_LABELS = (F.FACTOR, F.AS_FACTOR, F.AS_CHARACTER, F.DROPLEVELS, F.RELEVEL, F.RELEVEL_AT, F.INTERACTION)
_OF_DATES = (F.YEAR, F.QUARTER, F.MONTH, F.WEEKDAY, F.AS_DATE)
_WRAPPERS = (F.PARENTHESES, F.IDENTITY)
_STRENGTH = (
    ColumnKind.TEXT,
    ColumnKind.NUMBER,
    ColumnKind.DATE,
)  # Labels can be made from numbers, but not numbers from labels.


def unwrapped(expr: Expr) -> Expr:
    """Return what stands inside any parentheses and I()."""
    return unwrapped(operands(expr)[0]) if isinstance(expr, Call) and expr.function in _WRAPPERS else expr


def kinds_by_use(uses: Iterable[tuple[Expr, ColumnKind]]) -> dict[str, ColumnKind]:
    """Return how to read each column, so that each expression has the kind beside it if its columns decide that."""
    kinds: dict[str, ColumnKind] = {}
    for name, kind in (demand for expr, wanted in uses for demand in _demands(expr, wanted)):
        kinds[name] = max(kinds.get(name, kind), kind, key=_STRENGTH.index)
    return kinds


def _demands(expr: Expr, wanted: ColumnKind) -> Iterator[tuple[str, ColumnKind]]:
    if isinstance(expr, Column):
        yield expr.name, wanted
    if not isinstance(expr, Call):
        return
    function, parts = expr.function, operands(expr)
    demands = [ColumnKind.NUMBER] * len(parts)
    if function in _WRAPPERS:
        demands = [wanted]
    elif function in (*_OF_LABELS, F.IN, F.IS_NA):
        demands = [ColumnKind.TEXT] * len(parts)
    elif function in _OF_DATES or (function is F.SUBTRACT and any(map(_is_date, parts))):
        demands = [ColumnKind.DATE] * len(parts)
    elif function in _COMPARISONS:
        demands = [_comparable_with(unwrapped(other), function) for other in reversed(parts)]
    elif function is F.IFELSE:
        labelled = any(isinstance(part, Text) for part in parts[1:])
        demands[1:] = [ColumnKind.TEXT if labelled else ColumnKind.NUMBER] * 2
    for part, demand in zip(parts, demands, strict=True):
        yield from _demands(part, demand)


def _is_date(expr: Expr) -> bool:
    if isinstance(expr, Text):
        return bool(re.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", expr.value))
    return isinstance(expr, Call) and expr.function is F.AS_DATE


def _comparable_with(other: Expr, comparison: Function) -> ColumnKind:
    if _is_date(other):
        return ColumnKind.DATE
    is_truth = isinstance(other, Text) and other.value.lower() in ("true", "false")
    return (
        ColumnKind.TEXT
        if comparison in _EQUALITIES and isinstance(other, Text | Column) and not is_truth
        else ColumnKind.NUMBER
    )


def is_only_ordered(name: str, expr: Expr, ordered: bool = False) -> bool:
    """Whether the column's values count only as earlier or later, so that any far date serves for "not yet"."""
    if not isinstance(expr, Call):
        return ordered or expr != Column(name)
    inside = expr.function in (*_COMPARISONS, F.PMIN) or (ordered and expr.function in (*_WRAPPERS, F.YEAR, F.AS_DATE))
    return all(is_only_ordered(name, part, inside) for part in operands(expr))


def is_compared_with_number(name: str, expr: Expr) -> bool:
    comparisons = (map(unwrapped, operands(call)) for call in calls_of(expr) if call.function in _COMPARISONS)
    return any(Column(name) in sides and any(isinstance(s, Number) for s in sides) for sides in map(list, comparisons))


def kind_of(expr: Expr, kinds: Mapping[str, ColumnKind]) -> ColumnKind:
    """Return the kind that `expr` evaluates to, if its columns have these."""
    expr = unwrapped(expr)
    if isinstance(expr, Column):
        return kinds[expr.name]
    if not isinstance(expr, Call):
        return {str: ColumnKind.TEXT, bool: ColumnKind.BOOLEAN}.get(type(expr.value), ColumnKind.NUMBER)
    if expr.function in _LOGICAL:
        return ColumnKind.BOOLEAN
    if expr.function in (*_OF_LABELS, F.SITE) or (expr.function is F.CUT and not is_flag(bind(expr).get("labels"))):
        return ColumnKind.TEXT
    if expr.function is F.IFELSE:
        branches = {kind_of(part, kinds) for part in operands(expr)[1:]}
        return next(
            kind
            for kind in (ColumnKind.TEXT, ColumnKind.DATE, ColumnKind.NUMBER, ColumnKind.BOOLEAN)
            if kind in branches
        )
    if expr.function in (F.PMIN, F.PMAX) and kind_of(operands(expr)[0], kinds) is ColumnKind.DATE:
        return ColumnKind.DATE
    return ColumnKind.DATE if expr.function is F.AS_DATE else ColumnKind.NUMBER


def measured_parts(expr: Expr, kinds: Mapping[str, ColumnKind]) -> Iterator[Expr]:
    """Yield the columns and conditions on which the size of a numeric expression depends."""
    if isinstance(expr, Column) or (isinstance(expr, Call) and kind_of(expr, kinds) is not ColumnKind.NUMBER):
        yield expr
    elif isinstance(expr, Call):
        for part in operands(expr):
            yield from measured_parts(part, kinds)
