"""The aggregator's choice of times: for the common grid, and for the table if the analyst named none."""

from collections.abc import Sequence
from math import ceil, floor, log10

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.survival.exchanges import CENSORING, ENTRY, settled
from smr_server._kinds.survival.life_table import LifeTable

_INTERVALS = 1_000
_SPLITS, _PARTS = 100, 10
_ORDER_MATTERS = 1e-4  # The most by which the order within an interval may change a curve.
_STEEP = 0.01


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
