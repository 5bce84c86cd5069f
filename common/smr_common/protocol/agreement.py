"""Settle, from the sites' descriptions, which variables are factors and what their levels are."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise

from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import (
    LOGICAL_LEVELS,
    are_reversed,
    are_spellings_of_truth,
    is_number_label,
    look_alikes,
    truth_of,
)
from smr_common.formula.layout import Levels
from smr_common.formula.levels import fixed_levels, order_levels, order_source
from smr_common.formula.naming import listed_levels
from smr_common.formula.orders import OrderConflict, merge_orders
from smr_common.formula.parameters import operands
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr
from smr_common.limits import MOST_CATEGORIES, require_within
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Description, Plan, Variable


def agree(fit: Fit, descriptions: Mapping[str, Description], min_block_rows: int) -> Plan:
    formula = fit.formula
    responses = {site: description.response for site, description in descriptions.items()}
    response = _levels(formula.response, responses)
    if formula.is_survival:
        response = _event_codes(formula.response, responses)
    elif fit.family.has_categories:
        response = _categories(fit, responses, response)
    elif all(variable.kind is not ColumnKind.TEXT for variable in responses.values()):
        response = ()
    elif len(response) != 2:
        raise SmrError(
            "levels",
            f"The response `{spell(formula.response)}` has {len(response)} level(s), and a binomial needs two. "
            f'Choose the event, as in I({spell(formula.response)} == "{response[0]}").',
        )
    variables = tuple(
        _levels(expr, {site: description.variables[index] for site, description in descriptions.items()})
        for index, expr in enumerate(formula.variables)
    )
    return Plan(response, variables, max(min_block_rows, fit.min_block_rows))


def _event_codes(surv: Expr, responses: Mapping[str, Variable]) -> Levels:
    """Return the codes of a censoring and of an event. A party that has nothing but 1 follows the others."""
    holder = {code: site for site, response in responses.items() for code in response.levels}
    if {"0", "2"} <= holder.keys():
        event = spell(operands(surv)[-1]) if isinstance(surv, Call) else ""
        raise SmrError(
            "levels",
            f"`{event}` is coded 0 and 1 at {holder['0']}, but 1 and 2 at {holder['2']}. Say which value is the "
            f"event, as in `{event} == 2`, or ask a site to map its `codes` in dataset.yaml.",
        )
    return ("1", "2") if "2" in holder else ("0", "1")


def _levels(expr: Expr, variables: Mapping[str, Variable]) -> Levels:
    sites = {variable.kind: site for site, variable in variables.items()}
    texts = {site: variable.levels for site, variable in variables.items() if variable.kind is ColumnKind.TEXT}
    if ColumnKind.TEXT not in sites:
        return () if ColumnKind.NUMBER in sites else LOGICAL_LEVELS
    if ColumnKind.NUMBER not in sites:
        if ColumnKind.BOOLEAN in sites and all(map(truth_of, texts.values())):
            return LOGICAL_LEVELS
        if ColumnKind.BOOLEAN not in sites and are_spellings_of_truth(texts.values()):
            return LOGICAL_LEVELS
    if len(sites) > 1:
        places = " but ".join(f"{kind} at site {site}" for kind, site in sites.items())
        raise SmrError(
            "kinds-disagree",
            f"`{spell(expr)}` is {places}. If it holds categories, write factor({spell(expr)}); otherwise ask a "
            "site to set its `kind` or `codes` in dataset.yaml.",
        )
    holder = {label: site for site, labels in texts.items() for label in labels}
    require_within("levels", len(holder))
    for one, other in look_alikes(holder, last_zeros=True):
        if not any(one in labels and other in labels for labels in texts.values()):
            raise SmrError(
                "ambiguous-levels",
                f"Sites {holder[one]} and {holder[other]} have levels of `{spell(expr)}` that differ only in case, "
                f"zeros or rounding: {one!r} and {other!r}. Ask one to map its `codes` in dataset.yaml.",
            )
    order = _declared_order(expr, texts)[0]
    return tuple(order_levels(expr, holder, {order_source(expr): order}.get))


def _declared_order(expr: Expr, texts: Mapping[str, Levels]) -> tuple[list[str], list[str]]:
    """Return the order that sites declare, if any does, and the other sites whose lists contradict it.

    A site sorts its levels unless it declares an order. So a sorted list, which may or may not be declared, counts
    only as far as it fits the rest.
    """
    source = order_source(expr)
    orders = {f"site {site}": list(levels) for site, levels in texts.items() if list(levels) != sorted(levels)}
    if source is None or not orders:
        return [], []
    try:
        order = merge_orders(orders)
    except OrderConflict as conflict:
        raise SmrError(
            "ambiguous-levels",
            f"Sites declare the levels of `{spell(source)}` in different orders: {conflict}. Choose one with "
            f"factor({spell(source)}, levels = c(...)), or ask a site to list its `levels` in dataset.yaml.",
        ) from None
    others = {f"site {site}": site for site in sorted(texts) if f"site {site}" not in orders}
    for name, site in others.items():
        with suppress(OrderConflict, SmrError):
            usual = order_levels(source, texts[site])
            order = merge_orders(orders | {name: usual})
            orders[name] = usual
    return order, [site for name, site in others.items() if name not in orders]


def event_warnings(fit: Fit, plan: Plan) -> Iterator[str]:
    if plan.response and fit.family.is_binomial and are_reversed(*plan.response):
        name, (first, second) = spell(fit.formula.response), plan.response
        yield (
            f"The event is {second!r}, the second level of `{name}`, as in R. If you mean {first!r}, write "
            f'I({name} == "{first}").'
        )


def order_warnings(fit: Fit, descriptions: Mapping[str, Description]) -> Iterator[str]:
    """Name the sites that list a factor's levels against the order that others declare."""
    for index, expr in enumerate((fit.formula.response, *fit.formula.variables)):
        variables = {site: (found.response, *found.variables)[index] for site, found in descriptions.items()}
        if _levels(expr, variables) in ((), LOGICAL_LEVELS):
            continue
        order, against = _declared_order(expr, {site: variable.levels for site, variable in variables.items()})
        if against:
            yield (
                f"Sites disagree on the order of the levels of `{spell(expr)}`. The fit follows those that declare "
                f"{', '.join(order[:12])}{', ...' * (len(order) > 12)}; the files of {', '.join(against[:12])} "
                "declare another order, or none."
            )


def _categories(fit: Fit, responses: Mapping[str, Variable], levels: Levels) -> Levels:
    expr, name = fit.formula.response, spell(fit.formula.response)
    if not 2 <= len(levels) <= MOST_CATEGORIES:
        raise SmrError(
            "levels",
            f"The response `{name}` has {len(levels)} level(s), and --family {fit.family} takes from 2 to "
            f"{MOST_CATEGORIES}. Check --where, or join levels with cut() or factor(levels =, labels =).",
        )
    if fit.family is not FamilyName.ORDINAL or levels == LOGICAL_LEVELS or fixed_levels(expr):
        return levels
    if set(levels) <= set(listed_levels(expr)):
        return levels
    declared = [variable.levels for variable in responses.values() if variable.ordered]
    if not declared and all(map(is_number_label, levels)):
        return levels
    with suppress(OrderConflict):
        order = merge_orders({str(number): own for number, own in enumerate(declared)})
        if set(order) == set(levels) and set(pairwise(order)) <= {pair for own in declared for pair in pairwise(own)}:
            return tuple(order_levels(expr, levels, {order_source(expr): order}.get))
    if all(map(is_number_label, levels)) and all(list(own) == [x for x in levels if x in own] for own in declared):
        return levels
    listed = ", ".join(f'"{level}"' for level in levels[:20])
    raise SmrError(
        "levels",
        f"The sites' files do not settle the order of the levels of `{name}`. List them from lowest to highest, as in "
        f"factor({spell(order_source(expr) or expr)}, levels = c({listed})), or use --family multinomial.",
    )
