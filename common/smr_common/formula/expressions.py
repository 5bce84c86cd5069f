"""Parse arithmetic, comparisons and calls, with R's precedence."""

import difflib

from smr_common.errors import SmrError
from smr_common.formula.signatures import check_call, check_expression, depth_of
from smr_common.formula.tokens import Tokens
from smr_common.formula.tree import Call, Column, Expr, Function, Logical, Number, Text
from smr_common.limits import LIMITS, require_within

_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 8, 9
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%%": 7, "%/%": 7, "%in%": 7, "^": _POWER}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_NAMED = [function.value for function in Function if function[0].isalpha()]
_WORDS: dict[str, Expr] = {"TRUE": Logical(True), "FALSE": Logical(False), "Inf": Number(float("inf"))}


def parse_expression(text: str) -> Expr:
    """Parse a filter such as `age >= 18 & sex == "F"`."""
    tokens = Tokens(text)
    expr = expression(tokens)
    if tokens.peek().kind != "end":
        raise tokens.error("Compare with `==`" if tokens.symbol() == "=" else "Expected an operator")
    check_expression(expr)
    return expr


def expression(tokens: Tokens, binding: int = 0, depth: int = 0) -> Expr:
    check_depth(tokens, depth)
    start = tokens.peek().place
    if tokens.symbol() in ("+", "-", "!"):
        symbol = tokens.take().text
        operand = expression(tokens, _NOT if symbol == "!" else _SIGN, depth + 1)
        left: Expr = _call(tokens, start, Function(symbol), [operand])
    else:
        left = atom(tokens, depth)
    while (strength := _BINDING.get(tokens.symbol(), 0)) > binding:
        operator = tokens.take()
        right = expression(tokens, strength - (strength == _POWER), depth + 1)
        left = _call(tokens, operator.place, Function(operator.text), [left, right])
        if strength == _COMPARISON == _BINDING.get(tokens.symbol()):
            raise tokens.error("Join comparisons with `&`")
    return left


def atom(tokens: Tokens, depth: int) -> Expr:
    token = tokens.take()
    if token.kind == "number":
        return Number(float(token.text.rstrip("L")))
    if token.kind == "text":
        return Text(token.text)
    if token.kind == "quoted":
        return Column(token.text)
    if token.kind == "name" and tokens.accept("("):
        if token.text not in _NAMED:
            nearest = difflib.get_close_matches(token.text, _NAMED, 1)
            advice = f"did you mean {nearest[0]}()?" if nearest else f"there are {', '.join(_NAMED)}"
            raise tokens.error(f"Unknown function `{token.text}`; {advice}", token.place)
        return _call(tokens, token.place, Function(token.text), *_arguments(tokens, depth + 1))
    if token.kind == "name":
        if token.text in (".", "NA"):
            advice = "Name each column" if token.text == "." else "Use is.na()"
            raise tokens.error(f"{advice}: `{token.text}` is not supported", token.place)
        return _WORDS.get(token.text, Column(token.text))
    if token.text == "(":
        inner = expression(tokens, 0, depth + 1)
        tokens.expect(")")
        return _call(tokens, token.place, Function.PARENTHESES, [inner])
    raise tokens.error("Expected a column, a number or a function", token.place)


def check_depth(tokens: Tokens, depth: int) -> None:
    if depth > LIMITS.formula_depth:
        raise tokens.error(f"Nested more than {LIMITS.formula_depth} deep; simplify it")


def _arguments(tokens: Tokens, depth: int) -> tuple[list[Expr], list[str]]:
    arguments: list[Expr] = []
    names: list[str] = []
    while not tokens.accept(")"):
        if arguments and not tokens.accept(","):
            raise tokens.error("Expected `,` or `)`")
        named = tokens.peek().kind == "name" and tokens.symbol(1) == "="
        names.append(tokens.take().text if named else "")
        if named:
            tokens.take()
        arguments.append(expression(tokens, 0, depth))
    return arguments, names


def _call(
    tokens: Tokens, place: int, function: Function, arguments: list[Expr], names: list[str] | None = None
) -> Call:
    call = Call(function, tuple(arguments), tuple(names or [""] * len(arguments)))
    try:
        require_within("formula_depth", depth_of(call))
        check_call(call)
    except SmrError as error:
        raise tokens.error(error.message, place) from None
    return call
