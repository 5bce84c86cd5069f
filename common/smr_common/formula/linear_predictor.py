"""A fitted model as one expression, which a site evaluates on its own rows for fitted("JOB")."""

from collections.abc import Iterator, Sequence

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import LinkName
from smr_common.formula.layout import Levels, lay_out
from smr_common.formula.literals import vector_of
from smr_common.formula.parameters import operands
from smr_common.formula.rewriting import inverse_link, sum_of
from smr_common.formula.signatures import is_relabelled, width_of
from smr_common.formula.tree import Call, Expr, Formula, Function, Number, call_of

F = Function


def fitted_mean(formula: Formula, levels: Sequence[Levels], beta: Sequence[float], link: LinkName) -> Expr:
    """`beta` has 0 for an aliased coefficient."""
    parts: list[Expr] = [Number(beta[0])] if formula.intercept else []
    return inverse_link(link, sum_of([*parts, *_terms(formula, levels, beta), *formula.offsets]))


def _terms(formula: Formula, levels: Sequence[Levels], beta: Sequence[float]) -> Iterator[Expr]:
    coefficients = np.append(beta, 0.0)  # A reference cell's column is -1.
    sizes = [len(own) or width_of(variable) for variable, own in zip(formula.variables, levels, strict=True)]
    tables = {term: np.zeros([sizes[variable] for variable in term]) for term in formula.terms}
    for group in lay_out(formula, levels).groups:
        parts = dict(group.numbers)
        term = tuple(sorted((*parts, *group.factors)))
        cells = coefficients[list(group.columns)].reshape([sizes[factor] for factor in group.factors], order="F")
        tables[term][tuple(parts.get(variable, slice(None)) for variable in term)] = cells
    for term, table in tables.items():
        yield _contract([(formula.variables[variable], levels[variable]) for variable in term], table)


def _contract(variables: list[tuple[Expr, Levels]], table: Floats) -> Expr:
    """Return the sum, over the table's cells, of each coefficient times the variables' columns."""
    (variable, levels), *others = variables
    if not others:
        return _combine(variable, levels, table)
    return sum_of(
        [
            call_of(F.MULTIPLY, _combine(variable, levels, unit), _contract(others, part))
            for unit, part in zip(np.eye(len(table)), table, strict=True)
        ]
    )


def _combine(variable: Expr, levels: Levels, coefficients: Floats) -> Expr:
    if isinstance(variable, Call) and is_relabelled(variable):
        (variable,) = operands(variable)
    return call_of(F.COMBINE, variable, vector_of(coefficients.tolist()), *[vector_of(levels)] * bool(levels))
