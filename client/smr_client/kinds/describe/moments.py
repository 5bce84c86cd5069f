"""A party's means and standard deviations: withheld if one person would show in them, and otherwise rounded.

Rounding is what keeps a row from being the difference between these and the exact sums of a fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import frexp

import numpy as np

from smr_client.design.people import ByPerson
from smr_client.evidence import Load, SquaredLoad
from smr_client.kinds.describe.grid_search import Leaves, values_at
from smr_client.kinds.describe.ranks import NumberSummary
from smr_client.kinds.describe.scan import Centre
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Bools, Floats, Ints
from smr_common.kinds.describe.releases import MEAN_STEP

SD_STEPS = 32  # In each doubling.
_OCTAVES, _LEAST_EXPONENT, _MAGNITUDES = 16, -1088, 134


@dataclass(frozen=True)
class RoundedMoments:
    mean: Floats  # NaN is withheld.
    sd: Floats
    loads: list[Load]  # Of those that are told.


def rounded_moments(
    step: Step,
    places: Sequence[tuple[int, str]],
    summaries: Sequence[NumberSummary],
    leaves: Sequence[Leaves],
    by_person: Callable[[list[Centre]], ByPerson] | None,
) -> RoundedMoments:
    """Take, for each column and group in `places`, the site's own summary and the party's leaves."""
    rows = np.array([own.rows.sum() for own in leaves], dtype=np.float64)
    exponents, finite = _exponents(step, summaries)
    usable = finite & ~np.array([_few_differ(own, step.rules.min_cell_rows) for own in leaves])
    count, own_mean, spread = np.array([list(vars(own.moments).values()) for own in summaries], dtype=np.float64).T
    own_mean, spread = (np.ldexp(np.where(usable, array, 0.0), -exponents) for array in (own_mean, spread))
    mean = step.total("sums", lambda: (count * own_mean,))[0] / rows
    centres = [Centre(*place, own, int(power)) for place, own, power in zip(places, mean, exponents, strict=True)]

    def own_loads() -> tuple[Floats, Floats]:
        with np.errstate(over="ignore"):
            if by_person:
                people = by_person(centres)
                return people.totals[0], people.largest
            apart = [centre.deviations(own.rows.values) for centre, own in zip(centres, summaries, strict=True)]
            largest = np.array([own.max(initial=0.0) for own in apart])
            total = np.array([each @ own.rows.weights for each, own in zip(apart, summaries, strict=True)])
            return total, np.stack([largest, largest**2])

    own_total, largest = (np.where(usable, array, 0.0) for array in step.once("deviations", own_loads))
    total, squares = step.total("deviations", lambda: (own_total, spread**2 + count * (own_mean - mean) ** 2))
    constant = np.array([len(own.rows) == 1 and own.tied[0] for own in leaves])
    loads = [Load("", total, largest[0] * ~constant), SquaredLoad("", squares, largest[1] * ~constant)]
    dominated = step.total("dominated", lambda: votes([step.rules.dominated(load) for load in loads]))[0] > 0
    told = np.logical_and.accumulate(usable & ~dominated)
    mean, sd = _rounded(mean, np.sqrt(squares / (rows - 1).clip(min=1)), rows, exponents)
    mean = np.where(constant, [values_at(own.first[:1])[0] for own in leaves], mean)
    return RoundedMoments(
        np.where(told[0] & np.isfinite(mean), mean, np.nan),
        np.where(told[1] & np.isfinite(sd), np.where(constant, 0.0, sd), np.nan),
        [replace(load, total=load.total[at], largest=load.largest[at]) for load, at in zip(loads, told, strict=True)],
    )


def _exponents(step: Step, summaries: Sequence[NumberSummary]) -> tuple[Ints, Bools]:
    """Agree on a power of two above each column's values, so that sums of any scale suit a pool's fixed point."""
    flags = np.zeros((len(summaries), _MAGNITUDES + 1), dtype=bool)
    for own, summary in zip(flags, summaries, strict=True):
        if largest := np.abs(summary.rows.values).max(initial=0.0):
            own[: (frexp(largest)[1] - _LEAST_EXPONENT) // _OCTAVES + 1] = True
        own[-1] = not np.isfinite([summary.moments.mean, summary.moments.spread]).all()
    found = step.total("magnitudes", lambda: votes(flags))[0] > 0
    return _LEAST_EXPONENT + _OCTAVES * found[:, :-1].sum(axis=1), ~found[:, -1]


def _few_differ(leaves: Leaves, least: int) -> bool:
    """Whether all but a rare class share one value. The mean would count that class, or give its values."""
    commonest = leaves.rows.argmax()
    others = leaves.people.sum() - leaves.people[commonest]
    return bool(leaves.tied[commonest] and len(leaves.rows) > 1 and others < least)


def _rounded(mean: Floats, sd: Floats, rows: Floats, exponents: Ints) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        sd = np.exp2(np.round(SD_STEPS * np.log2(sd)) / SD_STEPS)
        step = np.exp2(np.floor(np.log2(MEAN_STEP * sd / np.sqrt(rows))))
        return np.ldexp(np.round(mean / step) * step, exponents), np.ldexp(sd, exponents)
