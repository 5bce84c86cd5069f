"""An expression under the name that a study plan gives it, as in `I(coins == 0, .name = "free")`.

The name only labels results. `.levels` only puts a factor's levels in order: a row with another level is kept.
Neither has a say in any row's value, and `spell(..., constants=True)` always shows the expression itself.
"""

from collections.abc import Sequence

from smr_common.formula.rewriting import rewrite
from smr_common.formula.tree import Call, Expr, Function, Text, call_of


def named(expr: Expr, name: str, levels: Sequence[str] = ()) -> Call:
    order = {".levels": call_of(Function.VECTOR, *map(Text, levels))} if levels else {}
    return call_of(Function.IDENTITY, expr).with_arguments({".name": Text(name), **order})


def given_name(expr: Expr) -> str | None:
    match expr:
        case Call(Function.IDENTITY, (_, Text(name), *_), ("", ".name", *_)):
            return name
    return None


def listed_levels(expr: Expr) -> list[str]:
    match expr:
        case Call(Function.IDENTITY, (_, _, Call(arguments=levels)), ("", ".name", ".levels")):
            return [level.value for level in levels if isinstance(level, Text)]
    return []


def without_names(expr: Expr) -> Expr:
    return rewrite(expr, lambda e: e.arguments[0] if isinstance(e, Call) and given_name(e) is not None else e)
