"""List each factor's levels as the party's files declare them."""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from smr_client.design.survey import Survey, VariableSurvey
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Floats
from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.levels import order_levels, order_source
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Column, Expr
from smr_common.protocol.fit import Fit
from smr_common.refusals import Code, Refusal


def with_declared_orders(survey: Survey, fit: Fit, table: Table, step: Step) -> Survey:
    """`survey` is the party's, so every member of a pool has the same levels, and gets the same order."""
    variables, formula = [survey.response, *survey.variables], fit.formula
    sources = {
        place: source
        for place, (expr, variable) in enumerate(zip((formula.response, *formula.variables), variables, strict=True))
        if variable.kind is ColumnKind.TEXT and len(variable.counts) > 1 and (source := order_source(expr))
    }
    orders = {place: _own_order(source, variables[place], table) for place, source in sources.items()}
    is_chain = True
    if step.party.pooled and orders:
        totals = step.total(
            "orders of levels",
            lambda: tuple(_successions(order, variables[place]) for place, order in orders.items()),
            for_job=True,
        )
        orders = {place: _pool_order(total, variables[place]) for place, total in zip(orders, totals, strict=True)}
        if 0 in orders:  # Where the members leave two levels open, the order has them sorted.
            is_chain = bool((totals[0] >= _successions(orders[0], variables[0]) - 0.5).all())
    response, *others = (replace(variable, order=orders.get(place, ())) for place, variable in enumerate(variables))
    if fit.family is FamilyName.ORDINAL:
        response = replace(response, is_ranked=is_chain and set(response.order) == response.counts.keys())
    return replace(survey, response=response, variables=tuple(others))


def _own_order(source: Expr, variable: VariableSurvey, table: Table) -> tuple[str, ...]:
    if isinstance(source, Column):
        return tuple(level for level in table.order(source.name) if level in variable.counts)
    declared: dict[Expr, tuple[str, ...]] = {
        Column(name): order for name in columns_of(source) if (order := table.order(name))
    }
    with suppress(SmrError):  # Such as a reference level that only others have.
        return tuple(order_levels(source, variable.counts, declared.get)) if declared else ()
    return ()


def _successions(order: tuple[str, ...], variable: VariableSurvey) -> Floats:
    """Return (levels, levels), with 1 where the order has the row's level just before the column's."""
    place = {level: index for index, level in enumerate(sorted(variable.counts))}
    follows = np.zeros((len(place), len(place)))
    for first, second in pairwise(order):
        follows[place[first], place[second]] = 1
    return follows


def _pool_order(follows: Floats, variable: VariableSurvey) -> tuple[str, ...]:
    levels = sorted(variable.counts)
    pairs = [(levels[first], levels[second]) for first, second in np.argwhere(follows > 0.5)]
    try:
        return tuple(merge_orders({str(number): pair for number, pair in enumerate(pairs)}))
    except OrderConflict:
        detail = "The pool's members declare its levels in different orders. Agree on `levels` in dataset.yaml."
        raise Refusal(Code.AMBIGUOUS_LEVELS, variable.name, detail) from None
