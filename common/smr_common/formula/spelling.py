"""Write a tree back as R would, which is where terms get their names."""

import json
import re
from decimal import Decimal
from functools import partial

from smr_common.formula.naming import given_name
from smr_common.formula.tree import BARE_WORDS, Call, Column, Expr, Formula, Function, Logical, Number, Text

NAME = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_RESERVED = {"TRUE", "FALSE", "NA", "NULL", "Inf", "NaN", "if", "else", "for", "in", "while", "function"}
_RESERVED |= {"next", "break", "repeat"}
_UNSPACED = (Function.DIVIDE, Function.POWER, Function.MODULO, Function.FLOOR_DIVIDE, Function.RANGE)


def spell(expr: Expr, *, constants: bool = False) -> str:
    """Return R's name for `expr`. With `constants`, show what the analyst's end has added to it too.

    Without, a name from a study plan stands for its expression. So what an operator decides on needs `constants`.
    """
    if not constants and (given := given_name(expr)) is not None:
        return spell(Column(given))
    match expr:
        case Column(name):
            plain = NAME.fullmatch(name) and name not in _RESERVED
            return name if plain else "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"
        case Number(value):
            return _spell_number(value)
        case Text(value):
            return json.dumps(value, ensure_ascii=False)
        case Logical(value):
            return str(value).upper()
    function = expr.function
    prefix, parts = "", []
    for name, argument in zip(expr.names, expr.arguments, strict=True):
        if name == ".package" and isinstance(argument, Text):
            prefix = f"{argument.value}::"
        elif constants or not name.startswith("."):
            parts.append(f"{name} = " * bool(name) + spell(argument, constants=constants))
    if function in BARE_WORDS:
        return function.value
    if function is Function.PARENTHESES:
        return f"({parts[0]})"
    if function[0].isalpha():
        return f"{prefix}{typed_name(function)}({', '.join(parts)})"
    if len(parts) == 1:
        return f"{function}{parts[0]}"
    return (function if function in _UNSPACED else f" {function} ").join(parts)


def typed_name(function: Function) -> str:
    return (Function.RELEVEL if function is Function.RELEVEL_AT else function).value


def spell_term(formula: Formula, term: tuple[int, ...]) -> str:
    return ":".join(spell(formula.variables[index]) for index in term)


def spell_formula(formula: Formula, *, constants: bool = False) -> str:
    spelt = partial(spell, constants=constants)
    variables = [f"({spelt(v)})" if _is_operation(v) else spelt(v) for v in formula.variables]
    parts = [":".join(variables[index] for index in term) for term in formula.terms]
    parts += [f"offset({spelt(offset)})" for offset in formula.offsets]
    if formula.strata:
        parts.append(f"strata({', '.join(map(spelt, formula.strata))})")
    parts += [f"(1 | {spelt(group)})" for group in formula.groups]
    if not formula.intercept:
        parts.insert(0, "0")
    return f"{spelt(formula.response)} ~ {' + '.join(parts) or '1'}"


def _is_operation(expr: Expr) -> bool:
    return isinstance(expr, Call) and not expr.function[0].isalpha()


def _spell_number(value: float) -> str:
    """Fifteen digits, in fixed notation unless scientific is shorter."""
    if abs(value) == float("inf"):
        return "Inf" if value > 0 else "-Inf"
    exact = Decimal(f"{value:.15g}").normalize()
    fixed = f"{exact:f}"
    scientific = f"{value:.{len(exact.as_tuple().digits) - 1}e}"
    return fixed if len(fixed) <= len(scientific) else scientific
