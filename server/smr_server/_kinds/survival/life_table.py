"""Kaplan-Meier estimates and the log-rank test, from pooled counts on a grid.

Within one interval of the grid, events come before censorings and entries, as they do at a tied time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from smr_common.arrays import Floats
from smr_common.kinds.survival.exchanges import CENSORING, ENTRY, EVENT, LogRankSums, log_rank_sums
from smr_common.statistics.scoring import inverse_root
from smr_server._results.model_fit import Test


@dataclass(frozen=True)
class LifeTable:
    """Each property is (groups, len(grid)), unless it says otherwise."""

    grid: Floats
    counts: Floats

    @property
    def events(self) -> Floats:
        return np.asarray(self.counts[EVENT])

    @property
    def rows(self) -> Floats:
        """(groups,)"""
        return np.asarray((self.counts[EVENT] + self.counts[CENSORING]).sum(axis=1))

    @cached_property
    def at_risk(self) -> Floats:
        """At the start of each interval. Under late entry, moved times can leave fewer than its events."""
        net = self.counts[EVENT] + self.counts[CENSORING] - self.counts[ENTRY]
        return np.asarray(np.maximum(np.cumsum(net[:, ::-1], axis=1)[:, ::-1], 0.0))

    @cached_property
    def exposed(self) -> Floats:
        """Those at risk of the events. If they are too few for them, the entries must have come first."""
        enough = self.at_risk >= self.events
        return np.where(enough, self.at_risk, np.maximum(self.at_risk + self.counts[ENTRY], self.events))

    @cached_property
    def survival(self) -> Floats:
        return np.cumprod(1 - self.events / np.maximum(self.exposed, 1), axis=1, dtype=np.float64)

    @cached_property
    def greenwood(self) -> Floats:
        """The variance of the logarithm of survival."""
        terms = self.events / np.maximum(self.exposed * (self.exposed - self.events), 1)
        return np.where(self.survival > 0, np.cumsum(terms, axis=1), np.nan)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """On the log scale, as R's survfit() has it."""
        factor = np.exp(special.ndtri((1 + level) / 2) * np.sqrt(self.greenwood))
        return self.survival / factor, np.minimum(self.survival * factor, 1.0)

    def displacement(self, events: float) -> Floats:
        """Return how far survival moves if so many events are on the wrong side of a time, or of others' exits."""
        height = np.pad(self.survival[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        height = np.maximum.accumulate(np.where(self.survival > 0, 0.0, height), axis=1) + self.survival
        earlier = np.cumsum(self.events / np.maximum(self.exposed, 1) ** 2, axis=1)
        return np.asarray(events * height * (1 / np.maximum(self.at_risk, 1) + earlier / 2))

    def expected(self, strata: int = 1) -> Floats:
        """(groups,): the events that each would have if those of its stratum shared a hazard. Strata vary fastest."""
        events, exposed = (each.reshape(-1, strata, len(self.grid)) for each in (self.events, self.exposed))
        return np.asarray((exposed * events.sum(axis=0) / np.maximum(exposed.sum(axis=0), 1)).sum(axis=2).ravel())

    def log_rank(self, strata: int = 1) -> LogRankSums:
        width = strata * len(self.grid)
        return log_rank_sums(self.events.reshape(-1, width), self.exposed.reshape(-1, width))


def test_of(sums: LogRankSums) -> Test | None:
    """Return the log-rank test, as R's survdiff() has it."""
    informed = np.flatnonzero(np.diag(sums.variance) > 1e-9)[1:]
    if not len(informed):
        return None
    whitened = sums.excess[informed] @ inverse_root(sums.variance[np.ix_(informed, informed)])
    statistic, df = float(whitened @ whitened), len(whitened)
    return Test(statistic, df, float(special.chdtrc(df, statistic)))
