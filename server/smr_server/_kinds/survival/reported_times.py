"""The times at which a curve is worth reporting or drawing, going by a rough rule for its accuracy."""

from math import sqrt

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_server._kinds.survival.grids import round_times
from smr_server._kinds.survival.life_table import LifeTable

ACCURACY = 0.01
FEWEST_POINTS = 3
_MISPLACED = 2.0  # Events a party, under the default rules. Parties err independently.
_STEP = 0.002
_YEAR = 365.0


def is_accurate(table: LifeTable, parties: int) -> Bools:
    return table.displacement(_MISPLACED * sqrt(parties)) <= ACCURACY


def worth_showing(table: LifeTable, parties: int) -> Bools:
    """Where a curve is accurate. For one too small for that, where it is nearly as accurate as it ever is."""
    displacement = table.displacement(_MISPLACED * sqrt(parties))
    best = _MISPLACED * sqrt(parties) / np.maximum(table.at_risk.max(axis=1, keepdims=True), 1)
    populous = table.at_risk >= 0.1 * np.maximum(table.at_risk.max(axis=1, keepdims=True), 1)
    return np.asarray(populous & (displacement <= np.maximum(ACCURACY, 1.5 * best)))


def default_times(table: LifeTable, parties: int) -> tuple[float, ...]:
    """Return round times over the part of the follow-up with enough rows at risk: years, if it looks like days."""
    usable = table.grid[worth_showing(table, parties).any(axis=0)]
    if not len(usable):
        return (float(table.grid[-1]),)
    first, last = float(usable[0]), float(usable[-1])
    in_days = first < _YEAR and 3 * _YEAR <= last <= 30 * _YEAR
    times = _YEAR * round_times(0.0, max(10.0, last / _YEAR), 10) if in_days else round_times(first, last, 10)
    return tuple(times[(times > usable[0]) & (times <= usable[-1])].tolist()) or (float(usable[-1]),)


def steps_of(survival: Floats, followed: Bools) -> Ints:
    """Return the places in the grid that a plot needs: the ends of the follow-up, and each visible fall."""
    places = np.flatnonzero(followed)
    falls = np.flatnonzero(np.diff(np.floor(survival / _STEP - 1e-6), prepend=np.floor(1 / _STEP - 1e-6)))
    return np.unique(np.concatenate([places[:1], falls, places[-1:]]))
