"""The parameters of each function, and how a call's arguments meet them."""

from functools import cache

from smr_common.errors import SmrError
from smr_common.formula.spelling import typed_name
from smr_common.formula.tree import BARE_WORDS, Call, Expr, Function

F = Function
# In R's order. "?" marks an optional parameter, "=" one that must be named, and "..." any number of operands.
# A function that is not listed takes one `x`.
_SIGNATURES = {
    F.IDENTITY: "x .name?= .levels?=",
    F.LOG: "x base?",
    F.ROUND: "x digits?",
    F.SIGNIF: "x digits?",
    F.PMIN: "... na.rm?=",
    F.PMAX: "... na.rm?=",
    F.IFELSE: "test yes no",
    F.XOR: "x y",
    F.FACTOR: "x levels? labels? ordered?=",
    F.RELEVEL: "x ref",
    F.RELEVEL_AT: "x ref",
    F.INTERACTION: "... drop?= sep?= lex.order?=",
    F.CUT: "x breaks labels? include.lowest? right? dig.lab? ordered_result?",
    F.POLY: "x degree? raw?= .alpha?= .norm2?=",
    F.NS: "x df? knots? intercept? Boundary.knots? .knots?= .Boundary.knots?=",
    F.BS: "x df? knots? degree? intercept? Boundary.knots? .knots?= .Boundary.knots?=",
    F.SCALE: "x center? scale? .center?= .scale?=",
    F.MEAN: "x na.rm?= .value?=",
    F.SD: "x na.rm? .value?=",
    F.FITTED: "job .mean?=",
    F.COMBINE: "x coefficients levels?",
    F.SEQ: "from to by? length.out?",
    F.CBIND: "successes failures",
    F.SURV: "time time2? event? type?=",
    **dict.fromkeys((F.SITE, *BARE_WORDS), ""),
}
# The parameters that hold data, in the order of evaluation. The others are fixed options.
_DATA = ("x", "y", "base", "test", "yes", "no", "successes", "failures", "time", "time2", "event", ".mean")


def fault(message: str) -> SmrError:
    return SmrError("formula", message)


@cache
def _signature(function: Function) -> tuple[list[str], list[str], str]:
    """Return the parameters with their marks and without, and how the call is written."""
    parameters = [*_SIGNATURES.get(function, "x").split(), ".package?="]
    known = [parameter.rstrip("?=") for parameter in parameters]
    typed = ", ".join(name for name in known if name == "..." or name[0] != ".")
    return parameters, known, f"{typed_name(function)}({typed})"


def bind(call: Call) -> dict[str, Expr]:
    """Return the arguments of a named function by parameter, without those that `...` takes."""
    parameters, known, usage = _signature(call.function)
    bound: dict[str, Expr] = {}
    for name, argument in zip(call.names, call.arguments, strict=True):
        if name and (name not in known or name in bound or name == "..."):
            raise fault(f"Unexpected argument `{name}`; write {usage}")
        if name:
            bound[name] = argument
    positional = _positional(call)
    if "..." in parameters:
        if not positional:
            raise fault(f"An argument is missing; write {usage}")
        return bound
    free = [p.rstrip("?") for p in parameters if "=" not in p and p.rstrip("?") not in bound]
    if len(positional) > len(free):
        raise fault(f"Too many arguments; write {usage}")
    bound.update(zip(free, positional, strict=False))
    for parameter, name in zip(parameters, known, strict=True):
        if "?" not in parameter and name not in bound:
            raise fault(f"The argument `{name}` is missing; write {usage}")
    return bound


def operands(call: Call) -> tuple[Expr, ...]:
    """Return the arguments that hold data, as against fixed options, in the order of the parameters."""
    if call.function is F.IN:
        return call.arguments[:1]
    if call.function in (F.VECTOR, F.RANGE):
        return ()
    if not call.function[0].isalpha() or _SIGNATURES.get(call.function, "").startswith("..."):
        return _positional(call)
    bound = bind(call)
    return tuple(bound[name] for name in _DATA if name in bound)


def _positional(call: Call) -> tuple[Expr, ...]:
    return tuple(argument for name, argument in zip(call.names, call.arguments, strict=True) if not name)
