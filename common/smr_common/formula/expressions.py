"""Parse arithmetic, comparisons and calls, with R's precedence."""

from smr_common.errors import SmrError
from smr_common.formula.advice import unknown_function
from smr_common.formula.parameters import bind, fault, operands
from smr_common.formula.rewriting import with_words
from smr_common.formula.signatures import PACKAGES, check_call, check_expression, depth_of, nodes_of
from smr_common.formula.tokens import Token, Tokens
from smr_common.formula.tree import BARE_WORDS, Call, Column, Expr, Function, Logical, Number, Text, call_of
from smr_common.limits import LIMITS, require_within

_NOT, _COMPARISON, _SIGN, _POWER = 3, 4, 9, 10
_BINDING = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%%": 7, "%/%": 7, "%in%": 7, ":": 8, "^": _POWER}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON)
_UNTYPED = (*BARE_WORDS, Function.RELEVEL_AT, Function.COMBINE)
_NAMED = [function.value for function in Function if function[0].isalpha() and function not in _UNTYPED]
_NAMELESS = (Function.SURV, Function.CBIND, Function.VECTOR)  # A prefix on these is in no coefficient's name.
_WORDS: dict[str, Expr] = {"TRUE": Logical(True), "FALSE": Logical(False), "Inf": Number(float("inf"))}
_WORDS |= dict.fromkeys(("NA", "NA_real_", "NA_integer_", "NA_character_"), call_of(Function.NA))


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
    if token.kind == "name" and tokens.symbol() in ("(", "::"):
        return _named_call(tokens, token, depth)
    if token.kind == "name":
        if token.text == ".":
            raise tokens.error("Name the column: `.` is only allowed as a term", token.place)
        return _WORDS.get(token.text, Column(token.text))
    if token.text == "(":
        inner = expression(tokens, 0, depth + 1)
        tokens.expect(")")
        return _call(tokens, token.place, Function.PARENTHESES, [inner])
    raise tokens.error("Expected a column, a number or a function", token.place)


def check_depth(tokens: Tokens, depth: int) -> None:
    if depth > LIMITS.formula_depth:
        raise tokens.error(f"Nested more than {LIMITS.formula_depth} deep; simplify it")


def _named_call(tokens: Tokens, first: Token, depth: int) -> Call:
    package, name = (first.text, tokens.take().text) if tokens.accept("::") else ("", first.text)
    if tokens.in_response and name in ("ordered", "as.ordered"):
        name = Function.FACTOR
    if name not in _NAMED:
        raise tokens.error(unknown_function(name, _NAMED), first.place)
    if package and package not in PACKAGES:
        raise tokens.error(f"Unknown package `{package}`; leave the prefix out", first.place)
    tokens.expect("(")
    arguments, names = _arguments(tokens, depth + 1)
    if tokens.in_response and (flags := {"ordered", "ordered_result"} & set(names)):
        at = names.index(min(flags))
        del arguments[at], names[at]
    if package and name not in _NAMELESS:
        arguments, names = [*arguments, Text(package)], [*names, ".package"]
    return _call(tokens, first.place, Function(name), arguments, names)


def _arguments(tokens: Tokens, depth: int) -> tuple[list[Expr], list[str]]:
    arguments: list[Expr] = []
    names: list[str] = []
    while not tokens.accept(")"):
        if arguments and not tokens.accept(","):
            raise tokens.error("Expected `,` or `)`")
        named = tokens.peek().kind == "name" and tokens.symbol(1) == "="
        if named and tokens.peek().text.startswith("."):
            raise tokens.error(f"Unexpected argument `{tokens.peek().text}`")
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
        call = _as_r_reads(call)
        check_call(call)
    except SmrError as error:
        raise tokens.error(error.message, place) from None
    return call


def _as_r_reads(call: Call) -> Call:
    function, data = call.function, {id(operand) for operand in operands(call)}
    if _BINDING.get(function) == _COMPARISON and _WORDS["NA"] in call.arguments:
        raise fault("A comparison with NA is always missing; use is.na()")
    if function is Function.IN and _WORDS["NA"] in nodes_of(call.arguments[1]):
        raise fault("Use is.na() to test for NA")
    # An option cannot be a column, so there T, F and pi can only be R's constants.
    arguments = tuple(a if id(a) in data else with_words(a, ("T", "F", "pi")) for a in call.arguments)
    call = Call(function, arguments, call.names)
    ref = bind(call)["ref"] if function is Function.RELEVEL else None
    if isinstance(ref, Number) and 1 <= ref.value <= LIMITS.levels and ref.value.is_integer():
        return Call(Function.RELEVEL_AT, arguments, call.names)
    return call
