"""The aggregator's choice of times: for the common grid, and those at which a curve is worth reporting or drawing."""

from collections.abc import Sequence
from math import ceil, floor, log10, sqrt

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.kinds.survival.exchanges import CENSORING, ENTRY, settled
from smr_server._kinds.survival.life_table import LifeTable

_INTERVALS = 1_000
_SPLITS, _PARTS = 100, 10
_ORDER_MATTERS = 1e-4  # The most by which the order within an interval may change a curve.
_STEEP = 0.01
ACCURACY = 0.01
FEWEST_POINTS = 3
_MISPLACED = 2.0  # Events a party, under the default rules. Parties err independently.
_STEP = 0.002
_YEAR = 365.0


def round_times(low: float, high: float, most: int) -> Floats:
    """Return multiples of 1, 2 or 5 times a power of ten, in at most about `most` steps that cover the range."""
    rough = (high - low) / most or 1.0
    step = next(s for s in (10.0 ** floor(log10(rough)) * m for m in (1, 2, 5, 10)) if s >= rough * (1 - 1e-9))
    return np.unique([settled(count * step) for count in range(floor(low / step), ceil(high / step) + 1)])


def first_grid(low: float, high: float) -> Floats:
    return round_times(low, high, _INTERVALS)


def finer_grid(table: LifeTable) -> Floats | None:
    """Split the intervals that hide a steep fall, or the order of many events and censorings. None if none does."""
    mixed = table.events * (table.counts[CENSORING] + table.counts[ENTRY]) / np.maximum(table.exposed, 1) ** 2
    steep = table.events / np.maximum(table.rows, 1_000)[:, None]
    need = np.maximum(mixed / _ORDER_MATTERS, steep / _STEEP).max(axis=0)[1:]
    chosen = np.argsort(-need, kind="stable")[: min(_SPLITS, int((need > 1).sum()))]
    within = np.linspace(table.grid[chosen], table.grid[chosen + 1], _PARTS + 1).ravel()
    return np.union1d(table.grid, [*map(settled, within.tolist())]) if len(chosen) else None


def with_times(grid: Floats, times: Sequence[float]) -> Floats:
    """Add each time, and one just before it: those who leave at that very time are still at risk."""
    exact = np.array([*map(settled, times)])
    beyond = 2 * max(1.0, abs(grid[-1]), *np.abs(exact))  # The last interval also has all later times.
    return np.unique(np.concatenate([grid, exact, exact - 1e-13 * np.maximum(np.abs(exact), 1e-100), [beyond]]))


def is_accurate(table: LifeTable, parties: int) -> Bools:
    """This is only a rough rule."""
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
