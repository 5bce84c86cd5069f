"""A party's cumulative baseline hazard at a few times, as `basehaz(centered = FALSE)` with Efron's ties.

An event counts from the time that its group has in a survival curve. So any two times, in one job or in several, have
no event between them or those of `min_cell_rows` people. A time is withheld beyond the last group, and from the first
interval on in which one person would hold too much of the hazard, by their event or by their risk.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Cells, Evidence, SquaredLoad
from smr_client.kinds.cox.evidence import largest_sum
from smr_client.kinds.cox.sample import Sample
from smr_client.kinds.survival.microaggregation import LATEST, TimeGroups, group_times, strictest_cell_rule
from smr_client.work.event_work import count_people
from smr_client.work.pool_survey import votes
from smr_client.work.rounding import to_bits
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats, Ints
from smr_common.formula.spelling import spell
from smr_common.kinds.survival.time_scale import time_scale
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.messages import Sums

_BITS = 9  # An exact sum over a few events could be solved for the sizes of their risk sets.
_FARTHEST = 600.0  # From 0, of the mean linear predictor. Beyond it the hazard at 0 is no floating-point number.


def baseline_release(
    step: Step, sample: Sample, versions: Callable[[], Iterable[Sample]], beta: Floats, evidence: Evidence
) -> Release:
    fit = sample.design.model.fit
    times, name, (groups, event_times) = np.array(fit.baseline), spell(fit.formula.response), _groups(step, sample)
    interval = np.full(len(sample.all_event), len(times))
    interval[sample.all_event] = times.searchsorted(event_times)

    def sizes() -> Arrays:
        rows, total = len(interval), np.mean([each.all_predictors(beta).sum() for each in versions()])
        return (np.array([rows > 0, rows, total]),)

    def own() -> Floats:
        found = [_by_interval(each, each.all_predictors(beta) - centre, interval, len(times)) for each in versions()]
        return np.asarray(np.mean(found, axis=0))

    members, rows, total = step.total("mean predictor", sizes)[0]
    centre = total / rows
    added, largest = step.once("baseline", own)
    is_valid = added < LARGEST / 2**10
    (hazards,) = step.total("baseline", lambda: (np.where(is_valid, added, 0.0),))
    is_dominated = step.rules.dominated(SquaredLoad(name, hazards, largest)) | ~is_valid
    withheld = np.logical_or.accumulate(step.total("dominated intervals", partial(votes, is_dominated))[0] > 0)
    withheld |= (times > groups.time.max(initial=0.0)) | (abs(centre) > _FARTHEST)
    told = np.where(withheld, -1.0, to_bits(np.cumsum(hazards) * np.exp(-centre) / members, _BITS))
    cells, load = Cells(name, groups.people), SquaredLoad(name, hazards[~withheld], largest[~withheld])
    evidence = replace(evidence, cells=[*evidence.cells, cells], loads=[*evidence.loads, load])
    return SumsRelease(Sums((told,)), evidence, f"the baseline hazard at {int((~withheld).sum())} time(s)")


def _groups(step: Step, sample: Sample) -> tuple[TimeGroups, Floats]:
    """Return the groups of events and of censorings, and the time of each own event's. Too few censorings have none."""
    scale, series = time_scale(sample.design.model.fit.formula.response, choices=True), (~sample.all_event) * 1
    (people,) = step.total("exits", lambda: (count_people(sample.all_person, series, 2),), for_job=True)
    used = (people >= strictest_cell_rule(step))[series]
    times = (sample.all_rows.y / scale.factor).clip(-LATEST, LATEST)
    groups = group_times(step, "baseline", (series[used], times[used], sample.all_person[used]), 2, scale)
    return groups, groups.time[groups.of_time[sample.all_event[used]]]


def _by_interval(sample: Sample, eta: Floats, interval: Ints, count: int) -> Floats:
    """Return (2, count): the hazard that each interval's events add, and the most that one person holds of it."""
    sets, person, risk = sample.risk_sets, sample.all_person, sample.all_weight * np.exp(eta)
    own, time = risk[sets.rows], sets.event_time
    fraction = (np.arange(len(time)) - (np.cumsum(sets.tied) - sets.tied)[time]) / sets.tied[time]
    denominator = sets.at_risk(own)[time] - fraction * sets.failing(own)[time]
    steps = np.where(sample.all_event, np.exp(-eta), 0.0)  # Of an event at which no other row is at risk.
    shared = sets.rows[sets.events]
    steps[shared] = (sets.failing(sample.weight) / sets.tied)[time] / denominator
    found = np.zeros((2, count))
    for number in range(count):
        added = np.where(interval == number, steps, 0.0)
        per_risk = added[shared] / denominator
        by_risk = own * sets.while_at_risk(sets.by_time(per_risk), sets.by_time(fraction * per_risk))
        found[:, number] = added.sum(), max(largest_sum(added, person), largest_sum(by_risk, sample.person))
    return found
