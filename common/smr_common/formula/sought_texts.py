"""The texts that a job's conditions look for in a column. Every end lists them alike, from the signed job."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from smr_common.formula.literals import Constant, wanted_values
from smr_common.formula.parameters import operands
from smr_common.formula.signatures import calls_of
from smr_common.formula.tree import Call, Column, Expr, Function, Text
from smr_common.formula.usage import unwrapped

MOST_SOUGHT = 50
_SAME_LABELS = (Function.FACTOR, Function.AS_FACTOR, Function.AS_CHARACTER)


class Sought(NamedTuple):
    column: str
    value: Constant  # A number, if it is in a list. It too may be compared with text.
    condition: int  # The same for all of one list.


def sought_texts(expressions: Iterable[Expr]) -> list[Sought]:
    calls = dict.fromkeys(call for expr in expressions for call in calls_of(expr))
    found = (Sought(name, value, number) for number, call in enumerate(calls) for name, value in _sought_by(call))
    return list(found)[:MOST_SOUGHT]


def _sought_by(call: Call) -> Iterator[tuple[str, Constant]]:
    if call.function is Function.IN and (name := _column(call.arguments[0])):
        yield from ((name, value) for value in wanted_values(call.arguments[1]) if not isinstance(value, bool))
    elif call.function in (Function.EQUAL, Function.NOT_EQUAL):
        sides = [*map(unwrapped, operands(call))]
        for one, other in (sides, sides[::-1]):
            if isinstance(other, Text) and (name := _column(one)):
                yield name, wanted_values(other)[0]


def _column(expr: Expr) -> str | None:
    expr = unwrapped(expr)
    if isinstance(expr, Call) and expr.function in _SAME_LABELS and len(expr.arguments) == 1:
        return _column(expr.arguments[0])
    return expr.name if isinstance(expr, Column) else None
