"""Cumulative incidence under competing risks, by the method of Aalen and Johansen, as R's survfit() has it.

A cause's curve is taken as one minus its incidence, which falls from 1 as survival does. So the blur in it is measured,
and bounds what is shown, in just the same way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.labels import is_censoring
from smr_common.formula.levels import fixed_levels, level_names
from smr_common.formula.naming import listed_levels
from smr_common.formula.parameters import operands
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr
from smr_common.kinds.survival.exchanges import ENTRY, EVENT
from smr_common.kinds.survival.time_scale import TimeScale
from smr_server._kinds.survival.blur import possible_tables
from smr_server._kinds.survival.estimates import CurveEstimates
from smr_server._kinds.survival.life_table import LifeTable
from smr_server._results.warning_codes import Caution, WarningCode


@dataclass(frozen=True)
class Causes:
    censoring: str
    names: tuple[str, ...]
    anyone_censored: bool  # If so, that is the plan's first level.

    @classmethod
    def of(cls, cause: Expr, levels: tuple[str, ...]) -> "Causes":
        """Where the job lists the levels, their first is censoring even if no row has it."""
        names = level_names(cause, levels)
        inner = operands(cause)[0] if isinstance(cause, Call) and len(cause.arguments) == 1 else cause
        censoring = (fixed_levels(cause) or listed_levels(inner) or names)[0]
        if not (others := tuple(name for name in names if name != censoring)):
            raise SmrError(
                "no-events",
                f"All rows have the first level of `{spell(cause)}`, {censoring!r}, which is censoring. If that is a "
                "cause, list the levels with censoring first, as in factor(cause, levels = c(0, 1, 2)).",
            )
        return cls(censoring, others, len(others) < len(names))

    def cautions(self) -> Iterator[Caution]:
        if not is_censoring(self.censoring):
            yield WarningCode.EVENT_LEVEL.saying(
                f"As in R, the first level of the event is censoring, and that is {self.censoring!r}. If it is a "
                "cause, list the levels with censoring first, as in factor(cause, levels = c(0, 1, 2))."
            )

    def table(self, counted: LifeTable) -> "IncidenceTable":
        """Take counts by group and level, as parties send them."""
        shape = -1, len(self.names) + self.anyone_censored, len(counted.grid)
        exits, entries = (counted.counts[kind].reshape(shape) for kind in (EVENT, ENTRY))
        events = exits[:, self.anyone_censored :]
        parts = (events, exits.sum(axis=1, keepdims=True) - events, entries[:, :1] + 0 * events)
        failures = events.sum(axis=1, keepdims=True) + 0 * events
        return IncidenceTable(counted.grid, np.reshape(parts, (3, -1, shape[2])), failures.reshape(-1, shape[2]))

    def possible_tables(self, grid: Floats, counts: Sequence[Floats], scale: TimeScale) -> Iterator[LifeTable]:
        """No time of any cause is drawn before its group's entries, so each cause is shown those."""
        width, with_entries = len(self.names) + self.anyone_censored, [own.copy() for own in counts]
        for own in with_entries:
            own[ENTRY] = own[ENTRY, ::width].repeat(width, axis=0)
        return map(self.table, possible_tables(grid, with_entries, scale))


@dataclass(frozen=True)
class IncidenceTable(LifeTable):
    """It has a row for each group and cause, in which the other causes count as censoring."""

    failures: Floats  # Of all causes.

    @cached_property
    def _all_causes(self) -> LifeTable:
        events, censorings, entries = self.counts
        return LifeTable(self.grid, np.array([self.failures, events + censorings - self.failures, entries]))

    @cached_property
    def exposed(self) -> Floats:
        return self._all_causes.exposed

    @cached_property
    def _free_before(self) -> Floats:
        return np.pad(self._all_causes.survival[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)

    @cached_property
    def survival(self) -> Floats:
        return np.asarray(1 - np.cumsum(self._free_before * self.events / np.maximum(self.exposed, 1), axis=1))

    @cached_property
    def greenwood(self) -> Floats:
        """The variance of the incidence itself, by the delta method (Marubini and Valsecchi, 1995)."""
        incidence, free, n = 1 - self.survival, self._free_before, np.maximum(self.exposed, 1)
        spread = np.where(n > self.failures, self.failures / (n * np.maximum(n - self.failures, 1)), 0.0)
        cross = free * self.events / n**2

        def since(terms: Floats, power: int) -> Floats:
            """Sum the terms so far, each times that power of the incidence's rise since then."""
            parts = (
                special.comb(power, k) * incidence ** (power - k) * np.cumsum(terms * (-incidence) ** k, axis=1)
                for k in range(power + 1)
            )
            return sum(parts, np.zeros(()))

        return np.maximum(since(spread, 2) - 2 * since(cross, 1) + since(cross * free * (1 - self.events / n), 0), 0.0)


def incidence_bands(estimates: CurveEstimates, level: float) -> tuple[Floats, Floats]:
    """Return the interval of one minus the incidence. It is on the incidence's log scale, and wider by the blur."""
    incidence = 1 - estimates.survival
    with np.errstate(all="ignore"):
        error = np.where(incidence > 1e-12, np.sqrt(estimates.greenwood) / incidence, np.nan)
        error = np.minimum(error, 1.0)  # That of one event. A mean over draws can stand for a fraction of one.
        factor = np.exp(special.ndtri((1 + level) / 2) * error)
        low, high = np.maximum(incidence - estimates.blur, 0.0) / factor, incidence * factor + estimates.blur
    return 1 - np.minimum(high, 1.0), 1 - low
