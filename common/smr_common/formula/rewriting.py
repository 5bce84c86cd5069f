"""Rebuild a tree with some of its parts replaced, or put trees together."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from math import pi

from smr_common.choices import LinkName
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Number, call_of


def rewrite(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Apply `change` to every node, the innermost first."""
    if isinstance(expr, Call):
        expr = Call(expr.function, tuple(rewrite(argument, change) for argument in expr.arguments), expr.names)
    return change(expr)


def map_formula(formula: Formula, change: Callable[[Expr], Expr]) -> Formula:
    """Apply `change` to each whole expression of a formula."""
    return replace(
        formula,
        response=change(formula.response),
        variables=tuple(map(change, formula.variables)),
        offsets=tuple(map(change, formula.offsets)),
        strata=tuple(map(change, formula.strata)),
        groups=tuple(map(change, formula.groups)),
    )


def with_words(expr: Expr, words: Collection[str]) -> Expr:
    """Read the names among `words` as R's constants T, F and pi, not as columns."""
    return rewrite(expr, lambda e: call_of(Function(e.name)) if isinstance(e, Column) and e.name in words else e)


def inverse_link(link: LinkName, eta: Expr) -> Expr:
    """Return the mean at `eta`, as fitted() has it."""

    def gumbel(x: Expr) -> Expr:
        return call_of(Function.SUBTRACT, call_of(Function.EXP, x))

    means = {
        LinkName.IDENTITY: eta,
        LinkName.LOG: call_of(Function.EXP, eta),
        LinkName.LOGIT: call_of(Function.PLOGIS, eta),
        LinkName.PROBIT: call_of(Function.PNORM, eta),
        LinkName.CLOGLOG: call_of(Function.SUBTRACT, call_of(Function.EXPM1, gumbel(eta))),
        LinkName.LOGLOG: call_of(Function.EXP, gumbel(call_of(Function.SUBTRACT, eta))),
        LinkName.CAUCHIT: call_of(
            Function.ADD, Number(0.5), call_of(Function.DIVIDE, call_of(Function.ATAN, eta), Number(pi))
        ),
        LinkName.INVERSE: call_of(Function.DIVIDE, Number(1.0), eta),
        LinkName.INVERSE_SQUARED: call_of(Function.DIVIDE, Number(1.0), call_of(Function.SQRT, eta)),
    }
    return means[link]


def sum_of(parts: Sequence[Expr]) -> Expr:
    """Add by halves, so that a wide model stays within the limit on depth."""
    half = len(parts) // 2
    return call_of(Function.ADD, sum_of(parts[:half]), sum_of(parts[half:])) if half else parts[0]
