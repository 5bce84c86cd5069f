"""A party's power sums. They tell what the X'X of a polynomial in the variable would, under the same rules.

R takes constants from all rows that have the variable. If the fit drops just a few of those, the two jobs would
subtract to these few, and the ledger would hold the second. The party then sums over the fit's own rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.design.frames import Model, frame_of
from smr_client.design.pieces import Piece
from smr_client.design.sketches import Coverage, distances
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Evidence, Leverage, Load
from smr_client.pipeline.model_work import ModelWork
from smr_client.pipeline.party import Step, Value
from smr_client.pipeline.work import Work, bad_request
from smr_common.arrays import Arrays, Floats
from smr_common.formula.spelling import spell
from smr_common.formula.values import Factor
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Planned, Query, Sums
from smr_common.refusals import Code, Refusal
from smr_common.statistics.scoring import inverse_root
from smr_kinds.moments.task import MOST_ROW_SETS, Moments


class _Scope(Step):
    """Keeps one model's names for its totals apart from another's in the same step."""

    def __init__(self, step: Step, prefix: str) -> None:
        super().__init__(step.number, step.rules, step.party)
        self._step, self._prefix = step, prefix

    def once(self, name: str, compute: Callable[[], Value]) -> Value:
        return self._step.once(self._prefix + name, compute)

    def total(self, name: str, compute: Callable[[], Arrays], *, for_job: bool = False) -> Arrays:
        return self._step.total(self._prefix + name, compute, for_job=for_job)

    def add_along(self, name: str, compute: Callable[[], Arrays]) -> None:
        self._step.add_along(self._prefix + name, compute)


class _Rows(ModelWork):
    """A set of rows, as the model that has them."""

    def answer(self, question: Planned, step: Step) -> Release:
        raise bad_request("These rows are only surveyed.")


@dataclass(frozen=True)
class _RowSet:
    rows: int
    coverage: Coverage
    sources: dict[int, tuple[_Rows, int]]  # For each variable summed over it: a model, and its place there.


class MomentsWork(Work[Moments]):
    _models: dict[Fit, _Rows] | None = None

    def describe(self, step: Step) -> Release:
        return self._model(self.task.fit_rows()).describe(step)

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        return [self._release(number, step) for number in range(len(self._row_sets(step)[0]))]

    def answer(self, question: Planned, step: Step) -> Release:
        if not isinstance(question, Query) or question.arrays or not 0 < question.round <= MOST_ROW_SETS:
            raise bad_request("The request is not one for power sums.")
        return self._release(question.round - 1, step)

    def _model(self, fit: Fit) -> _Rows:
        self._models = self._models or {}
        return self._models.setdefault(fit, _Rows(fit, self.site, self.table, None))

    def _row_sets(self, step: Step) -> tuple[list[_RowSet], set[int]]:
        """Return the sets that variables are summed over, and the variables that cannot have their own."""
        model = self._model(self.task.fit_rows())
        survey = model.survey(step)
        step.rules.check_survey(survey)
        sets, narrowed = [_RowSet(survey.rows, _coverage(model, step), {})], set()
        for index, degree in enumerate(self.task.degrees):
            chosen, source = sets[0], (model, index)
            if survey.dropped:
                own, scope = self._model(self.task.own_rows(index)), _Scope(step, f"variable {index} ")
                coverage = _coverage(own, scope)
                apart = distances(np.array([each.coverage.covered for each in sets]), coverage.covered)
                # More rows must be left over than there are sums to solve for them.
                least = max(step.rules.min_cell_rows, 2 * degree + 1)
                if ((apart > 0) & (apart < least)).any() or (apart.all() and len(sets) == MOST_ROW_SETS):
                    narrowed |= {index} if apart[0] else set()
                else:
                    if apart.all():
                        sets.append(_RowSet(own.survey(scope).rows, coverage, {}))
                    chosen = sets[-1 if apart.all() else int(apart.argmin())]
                    source = source if chosen is sets[0] else (own, 0)
            chosen.sources[index] = source
        return [each for each in sets if each.sources], narrowed

    def _release(self, number: int, step: Step) -> Release:
        sets, narrowed = self._row_sets(step)
        arrays = [np.zeros(2 * degree + 3) for degree in self.task.degrees]
        if number >= len(sets):
            nothing = Evidence(rows=np.array([float(sets[0].rows)]), cells=(), loads=(), leverage=None)
            return SumsRelease(Sums(tuple(arrays)), nothing, "no further sums")
        chosen = sets[number]
        indices = list(chosen.sources)
        degrees, names = [self.task.degrees[i] for i in indices], [spell(self.task.variables[i]) for i in indices]
        step.rules.check_design(chosen.rows, max(degrees) + 1)

        def scan(visits: Sequence[Callable[[Floats], Floats]], join: np.ufunc) -> Arrays:
            """Apply each variable's function to its values, piece by piece."""
            found: dict[int, Floats] = {}
            for model in {id(model): model for model, _ in chosen.sources.values()}.values():
                own = [k for k, index in enumerate(indices) if chosen.sources[index][0] is model]
                work = partial(_visit, model.model, [(chosen.sources[indices[k]][1], visits[k]) for k in own])
                parts = zip(*self.table.executor.map(work, model.pieces), strict=True)
                found |= {k: join.reduce(part) for k, part in zip(own, parts, strict=True)}
            return tuple(found[k] for k in range(len(indices)))

        firsts = step.total(f"totals {number}", lambda: scan([_total] * len(indices), np.add), for_job=True)
        means = [float(total[0]) / chosen.rows for total in firsts]
        powers = [partial(_powers, mean, degree) for mean, degree in zip(means, degrees, strict=True)]
        totals = step.total(f"powers {number}", lambda: scan(powers, np.add), for_job=True)
        for name, sums in zip(names, totals, strict=True):
            if not np.isfinite(sums).all():
                raise Refusal(Code.NOT_FINITE, name, "A power overflowed. Rescale the column.")
        peaks = [partial(_peaks, mean, _root(sums[1:])) for mean, sums in zip(means, totals, strict=True)]
        largest = step.once(f"peaks {number}", lambda: scan(peaks, np.maximum))
        for index, mean, sums in zip(indices, means, totals, strict=True):
            arrays[index] = np.array([index in narrowed, mean, *sums[1:]])
        leverage, name = max((float(peak[1]), name) for peak, name in zip(largest, names, strict=True))
        evidence = Evidence(
            rows=np.array([float(chosen.rows)]),
            cells=(),
            loads=[Load(name, sums[:1], peak[:1]) for name, sums, peak in zip(names, totals, largest, strict=True)],
            leverage=Leverage(max(degrees) + 1, leverage, name),
        )
        what = f"sums of powers of {len(indices)} variable(s) over {chosen.rows} rows"
        return SumsRelease(Sums(tuple(arrays)), evidence, what, coverage=chosen.coverage)


def _coverage(model: _Rows, step: Step) -> Coverage:
    coverage = model.describe(step).covers()
    assert coverage is not None
    return coverage


def _visit(model: Model, visits: list[tuple[int, Callable[[Floats], Floats]]], piece: Piece) -> list[Floats]:
    frame, found = frame_of(model, piece), []
    for place, visit in visits:
        values = frame.variables[place]
        if isinstance(values, Factor):
            raise Refusal(Code.WRONG_KIND, spell(model.fit.formula.variables[place]), "Text has no moments.")
        with np.errstate(all="ignore"):
            found.append(visit(values.data))
    return found


def _total(x: Floats) -> Floats:
    return np.array([x.sum()])


def _powers(mean: float, degree: int, x: Floats) -> Floats:
    """Return the sum of absolute deviations, then those of the deviations' powers from 0 to twice the degree."""
    deviations, power = x - mean, np.ones(len(x))
    sums = [np.abs(deviations).sum(), float(len(x))]
    for _ in range(2 * degree):
        power *= deviations
        sums.append(power.sum())
    return np.array(sums)


def _root(sums: Floats) -> Floats:
    """Return the inverse root of the polynomial's X'X."""
    powers = np.arange(len(sums) // 2 + 1)
    return inverse_root(sums[powers[:, None] + powers])


def _peaks(mean: float, root: Floats, x: Floats) -> Floats:
    """Return the largest absolute deviation, and the largest leverage."""
    leverages = np.square(np.vander(x - mean, len(root), increasing=True) @ root).sum(axis=1)
    return np.array([np.abs(x - mean).max(initial=0.0), leverages.max(initial=0.0)])


WORK = MomentsWork
