"""Rebuild a tree with some of its parts replaced."""

from collections.abc import Callable, Collection
from dataclasses import replace

from smr_common.formula.tree import Call, Column, Expr, Formula, Function, call_of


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
