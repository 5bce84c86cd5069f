"""Write a tree back as R would, which is where terms get their names."""

import json
import re
from decimal import Decimal

from smr_common.formula.tree import Column, Expr, Formula, Function, Logical, Number, Text

NAME = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*")
_RESERVED = {"TRUE", "FALSE", "NA", "NULL", "Inf", "NaN", "if", "else", "for", "in", "while", "function"}
_RESERVED |= {"next", "break", "repeat"}
_UNSPACED = (Function.DIVIDE, Function.POWER, Function.MODULO, Function.FLOOR_DIVIDE)


def spell(expr: Expr) -> str:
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
    parts = [spell(argument) for argument in expr.arguments]
    if expr.function is Function.PARENTHESES:
        return f"({parts[0]})"
    if expr.function[0].isalpha():
        named = (f"{name} = {part}" if name else part for name, part in zip(expr.names, parts, strict=True))
        return f"{expr.function}({', '.join(named)})"
    if len(parts) == 1:
        return f"{expr.function}{parts[0]}"
    return (expr.function if expr.function in _UNSPACED else f" {expr.function} ").join(parts)


def spell_term(formula: Formula, term: tuple[int, ...]) -> str:
    return ":".join(spell(formula.variables[index]) for index in term)


def spell_formula(formula: Formula) -> str:
    parts = [spell_term(formula, term) for term in formula.terms]
    parts += [f"offset({spell(offset)})" for offset in formula.offsets]
    if formula.strata:
        parts.append(f"strata({', '.join(map(spell, formula.strata))})")
    parts += [f"(1 | {spell(group)})" for group in formula.groups]
    if not formula.intercept:
        parts.insert(0, "0")
    return f"{spell(formula.response)} ~ {' + '.join(parts) or '1'}"


def _spell_number(value: float) -> str:
    """Fifteen digits, in fixed notation unless scientific is shorter."""
    if abs(value) == float("inf"):
        return "Inf" if value > 0 else "-Inf"
    exact = Decimal(f"{value:.15g}").normalize()
    fixed = f"{exact:f}"
    scientific = f"{value:.{len(exact.as_tuple().digits) - 1}e}"
    return fixed if len(fixed) <= len(scientific) else scientific
