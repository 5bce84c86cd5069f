"""Warn when a party's column looks like another unit than the others', as pounds do beside kilograms.

A change of unit multiplies the mean and the spread by the same factor, which few real differences do.
"""

from collections.abc import Iterator, Mapping
from math import exp, isnan, log, nan, sqrt
from statistics import median
from typing import NamedTuple

from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function
from smr_server._inference.sites import listed
from smr_server._rounds.models import AgreedModel

_LEAST, _BLATANT = log(1.8), log(5.0)


class Spread(NamedTuple):
    mean: float  # NaN if it is not known.
    sd: float


def spreads_of(gram: Floats, shift: Floats | None = None) -> list[Spread]:
    """`gram` has the weighted cross-products of a constant and the columns, less their `shift`."""
    means = gram[0] / gram[0, 0]
    sds = [sqrt(max(0.0, square - mean**2)) for square, mean in zip(gram.diagonal() / gram[0, 0], means, strict=True)]
    return list(map(Spread, (means if shift is None else means + shift).tolist(), sds))


def unit_warnings(
    model: AgreedModel, columns: Mapping[str, list[Spread]], responses: Mapping[str, Spread] | None = None
) -> Iterator[str]:
    """`columns` has each party's columns of the design."""
    formula, layout = model.fit.formula, model.layout
    for expr, levels in zip(formula.variables, layout.levels, strict=True):
        if not levels and len(span := layout.terms.get(spell(expr), range(0))) == 1:
            yield from _compared(expr, {party: own[span[0]] for party, own in columns.items()})
    yield from _compared(formula.response, responses or {})


def _compared(expr: Expr, spreads: Mapping[str, Spread]) -> Iterator[str]:
    is_log = isinstance(expr, Call) and expr.function is Function.LOG
    spreads = {party: own for party, own in spreads.items() if own.sd > 1e-9 * (1 + abs(own.mean)) or own.sd > 1e-9}
    if len(spreads) < 2 or (not is_log and all(map(_may_be_shares, spreads.values()))):
        return
    factors = {}
    for party in list(spreads)[len(spreads) == 2 :]:
        others = [own for name, own in spreads.items() if name != party]
        usual = Spread(median(own.mean for own in others), median(own.sd for own in others))
        if not isnan(change := _log_factor(spreads[party], usual, is_log)):
            factors[party] = f"{party} ({exp(change):.2g} times)"
    if factors:
        rest = [party for party in spreads if party not in factors]
        yield (
            f"`{spell(expr)}` may be in another unit at {listed(list(factors.values()))} than at "
            f"{listed(rest) if 0 < len(rest) < 4 else 'the other sites'}. Ask the operators, and have them convert it."
        )


def _may_be_shares(spread: Spread) -> bool:
    """As a column of 0 and 1 is, whose mean and spread both grow with its share."""
    return spread.sd <= 0.51 and (isnan(spread.mean) or 0 <= spread.mean <= 1)


def _log_factor(own: Spread, usual: Spread, is_log: bool) -> float:
    """Return the logarithm of the factor between the units, or NaN if they seem the same."""
    wider = log(own.sd / usual.sd)
    if isnan(own.mean):
        return wider if abs(wider) > log(2.0) and not is_log else nan
    is_apart = abs(own.mean - usual.mean) > 1.5 * sqrt((own.sd**2 + usual.sd**2) / 2)
    if is_log:
        change = own.mean - usual.mean
        return change if is_apart and abs(change) > _LEAST and abs(wider) < log(1.5) else nan
    if min(own.mean / own.sd, usual.mean / usual.sd) < 0.3:  # Around zero, only the spread tells.
        return wider if abs(wider) > 2 * _BLATANT else nan
    change = log(own.mean / usual.mean)
    is_large = abs(change) > _BLATANT or (is_apart and abs(change) > _LEAST)
    return change if is_large and abs(wider - change) < log(1.6) else nan
