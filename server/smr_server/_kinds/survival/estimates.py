"""Curves with the blur in them measured, from many tables that the blurred counts may stand for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from smr_common.arrays import Floats
from smr_common.kinds.survival.exchanges import CENSORING, ENTRY, EVENT, LogRankSums
from smr_server._kinds.survival.life_table import LifeTable, test_of
from smr_server._results.model_fit import Test

_DEVIATIONS = 3.0
_FEW = 10  # At risk. With fewer, the draws tell little of how far off a curve is.


@dataclass(frozen=True)
class CurveEstimates:
    """Arrays are (groups, len(grid)), but for `expected`."""

    survival: Floats
    blur: Floats  # How far `survival` may be from the estimate that the true times give.
    greenwood: Floats
    at_risk: Floats
    expected: Floats
    test: Test | None
    test_blur: float  # The same of its statistic.

    @classmethod
    def of(cls, tables: Iterable[LifeTable], counted: LifeTable, strata: int) -> Self:
        """With no `strata` at all, the curves are not compared."""
        totals, expected = np.zeros((4, *counted.events.shape)), np.zeros(len(counted.rows))
        tests: list[LogRankSums] = []
        draws = 0
        for table in tables:
            draws += 1
            shift = table.survival - counted.survival  # Exactly 0 where nothing is blurred.
            totals += shift, shift**2, np.nan_to_num(table.greenwood), _at_risk(table)
            if strata:
                expected += table.expected(strata)
                tests.append(table.log_rank(strata))
        shift, squares, greenwood, at_risk = totals / draws
        blur = _DEVIATIONS * np.sqrt(np.maximum(squares - shift**2, 0.0))
        begun = np.maximum.accumulate(at_risk, axis=1) >= _FEW
        blur = np.maximum(blur, np.maximum.accumulate(np.where(begun & (at_risk < _FEW), blur, 0.0), axis=1))
        entries = np.cumsum(counted.counts[ENTRY], axis=1)
        is_late = (entries[:, -1] > 0) & ~(entries * (counted.grid <= 0)).any(axis=1)
        blur[is_late[:, None] & ~begun & (counted.grid > 0) & begun[:, -1:] & (at_risk > 0)] = np.inf
        test = test_of(LogRankSums(*(np.mean(parts, axis=0) for parts in zip(*tests, strict=True)))) if tests else None
        statistics = [each.statistic for each in map(test_of, tests) if each]
        test_blur = 2 * float(np.std(statistics)) if statistics else 0.0
        survival = np.clip(counted.survival + shift, 0.0, 1.0)
        return cls(survival, blur, greenwood, at_risk, expected / draws, test, test_blur)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """On the log scale, as R's survfit() has it, and wider by the blur."""
        factor = np.where(self.survival > 0, np.exp(special.ndtri((1 + level) / 2) * np.sqrt(self.greenwood)), np.nan)
        return np.maximum(self.survival - self.blur, 0.0) / factor, np.minimum(
            (self.survival + self.blur) * factor, 1.0
        )


def _at_risk(table: LifeTable) -> Floats:
    """Up to the first entry, R gives the number at risk at the first exit."""
    first_exits = (table.counts[EVENT] + table.counts[CENSORING] > 0).argmax(axis=1)[:, None]
    before = np.maximum.accumulate(table.at_risk, axis=1) == 0
    begins = before & (np.cumsum(table.counts[ENTRY], axis=1) > 0)
    return np.where(begins, np.take_along_axis(table.at_risk, first_exits, axis=1), table.at_risk)
