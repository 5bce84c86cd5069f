"""A party's power sums. They tell what the X'X of a polynomial in the variable would, under the same rules."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial, reduce
from operator import or_
from typing import TypeVar

import numpy as np

from smr_client.design.people import ByPerson
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Evidence, Leverage
from smr_client.kinds.moments import passes
from smr_client.kinds.moments.row_sets import RowSet, Summand, choose_row_sets
from smr_client.reducer import Reduced
from smr_client.work.base import Work, bad_request
from smr_client.work.model_work import ModelWork
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.formula.spelling import spell
from smr_common.kinds.moments.task import MOST_ROW_SETS, Moments
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Planned, Query, Sums
from smr_common.refusals import Code, Refusal

_Part = TypeVar("_Part")


class MomentsWork(Work[Moments]):
    counts_people = True

    @cached_property
    def _model_of(self) -> Callable[[Fit], ModelWork]:
        return cache(partial(ModelWork, site=self.site, table=self.table, memory=None))

    def describe(self, step: Step) -> Release:
        return self._model_of(self.task.fit_rows()).describe(step)

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        sets = choose_row_sets(self.task, self._model_of, step)
        return [self._release(rows, number, step) for number, rows in enumerate(sets, 1)]

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Query) or question.arrays or not 0 < question.round <= MOST_ROW_SETS:
            raise bad_request("The request is not one for power sums.")
        sets = choose_row_sets(self.task, self._model_of, step)
        if question.round <= len(sets):
            return self._release(sets[question.round - 1], question.round, step)
        evidence = Evidence(rows=np.array([float(sets[0].survey.people)]), cells=(), loads=(), leverage=None)
        return SumsRelease(Sums(tuple(map(np.zeros, self.task.lengths))), evidence, "no further sums")

    def _release(self, rows: RowSet, number: int, step: Step) -> Release:
        summands, people = rows.summands, rows.survey.people
        degrees = [self.task.degrees[summand.index] for summand in summands]
        names = [spell(self.task.variables[summand.index]) for summand in summands]
        keys = [str(summand.index) for summand in summands]
        step.rules.check_design(people, max(degrees) + 1)

        def added(name: str, visits: Sequence[passes.Visit[Floats]]) -> Arrays:
            def own() -> Arrays:
                return tuple(np.sum(parts, axis=0) for parts in _scan(summands, visits))

            return step.total(f"{name} {number}", own, for_job=True)

        means = [float(total[0]) / rows.survey.rows for total in added("totals", [passes.total] * len(summands))]
        spreads = added("deviations", [partial(passes.deviation, mean) for mean in means])
        # A pool adds in fixed point, so powers are taken near 1. A power of two scales them without rounding.
        scales = [2.0 ** int(np.frexp(spread[0] / rows.survey.rows)[1] - 1) for spread in spreads]
        visits = [partial(passes.powers, *each) for each in zip(keys, names, means, scales, degrees, strict=True)]
        own = step.once(f"powers {number}", lambda: reduce(or_, map(Reduced.join, _scan(summands, visits))))
        totals = step.total(
            f"powers {number}", lambda: tuple(passes.power_sums(own.sums[key]) for key in keys), for_job=True
        )
        for name, sums in zip(names, totals, strict=True):
            if not np.isfinite(sums).all():
                raise Refusal(Code.NOT_FINITE, name, "A power overflowed. Rescale the column.")
        tests = [partial(passes.leverages, *each) for each in zip(means, scales, totals, strict=True)]
        peaks = step.once(f"peaks {number}", lambda: [ByPerson.join(p, 1).largest for p in _scan(summands, tests)])
        leverage = Leverage(
            max(degrees) + 1, *max((peak.item(), name) for peak, name in zip(peaks, names, strict=True))
        )
        evidence = Evidence(rows=np.array([float(people)]), cells=(), loads=(), leverage=leverage)
        loads = {f"deviations {key}": spread for key, spread in zip(keys, spreads, strict=True)}
        loads |= {key: sums[:1] for key, sums in zip(keys, totals, strict=True)}
        arrays = [np.zeros(length) for length in self.task.lengths]
        for summand, mean, scale, sums in zip(summands, means, scales, totals, strict=True):
            with np.errstate(over="ignore"):  # The gate refuses what is not finite.
                arrays[summand.index][:] = summand.narrowed, mean, *sums * scale ** np.arange(len(sums))
        what = f"sums of powers of {len(summands)} variable(s) over {rows.survey.rows} rows"
        return SumsRelease(own.vouch(lambda _: Sums(tuple(arrays)), "", loads), evidence, what, coverage=rows.coverage)


def _scan(summands: Sequence[Summand], visits: Sequence[passes.Visit[_Part]]) -> list[tuple[_Part, ...]]:
    """Return each summand's parts, with one pass for all that share a model."""
    found: dict[int, tuple[_Part, ...]] = {}
    for model in dict.fromkeys(summand.model for summand in summands):
        own = [k for k, summand in enumerate(summands) if summand.model is model]
        found |= zip(own, passes.scan(model, {summands[k].place: visits[k] for k in own}), strict=True)
    return [found[k] for k in range(len(summands))]
