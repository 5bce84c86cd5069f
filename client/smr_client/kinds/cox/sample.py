"""A site's rows for a Cox model, in the order of their risk sets."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Frame
from smr_client.design.hashing import Hashes
from smr_client.design.rows import Rows
from smr_client.kinds.cox.risk_sets import RiskSets, count_covering, rank_times
from smr_common.arrays import Floats, Ints


@dataclass(frozen=True)
class PieceRows:
    """One piece's rows. `rows.y` is the time of exit."""

    rows: Rows
    entry: Floats | None
    status: Floats | None
    stratum: Hashes | None
    cluster: Hashes | None


def part_of_frame(design: DesignInfo, frame: Frame) -> PieceRows:
    rows = replace(design.rows(frame), category=None)
    return PieceRows(rows, frame.entry, frame.status, frame.stratum, frame.cluster)


class Sample:
    """Arrays are over `risk_sets.rows`, unless their name begins with `all`. A member of a pool may have no row.

    `x` is (p + 1, rows): the design and then the offset, each less its mean in the row's component.
    `all_entry` and `all_exit` are ranks.
    """

    def __init__(self, design: DesignInfo, parts: Sequence[PieceRows], event_code: float) -> None:
        def joined(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            return np.concatenate(arrays) if arrays and arrays[0] is not None else None

        self.design = design
        rows = Rows.join([part.rows for part in parts]) if parts else design.blank_rows(0)
        self.all_event = joined("status") == event_code if parts else np.zeros(0, dtype=bool)
        self.all_weight = rows.prior
        self.all_person = _numbered(rows.units, np.arange(len(rows)))
        self.all_rows = rows
        self.all_entry, self.all_exit = rank_times(joined("entry"), rows.y)
        self.all_stratum = _numbered(joined("stratum"), np.zeros(len(rows), dtype=np.intp))
        self.risk_sets = RiskSets(self.all_entry, self.all_exit, self.all_event, self.all_stratum)
        used = self.risk_sets.rows
        self.rows = rows.take(used)
        self.weight, self.person = self.rows.prior, self.all_person[used]
        self.all_cluster = _numbered(joined("cluster"), np.arange(len(rows)))
        self.cluster = self.all_cluster[used]
        self.x = self._centred_design()

    def with_covariates(self, rows: Rows) -> "Sample":
        """Take all rows again, with the same times."""
        other = copy(self)
        other.all_rows, other.rows = rows, rows.take(self.risk_sets.rows)
        other.x = other._centred_design()
        return other

    def all_predictors(self, beta: Floats) -> Floats:
        rows, size, extended = self.all_rows, self.design.tile_rows, np.append(beta, 1.0)
        tiles = (self.design.matrix(rows[at : at + size]).times(extended) for at in range(0, len(rows), size))
        return np.concatenate([np.zeros(0), *tiles])

    def _centred_design(self) -> Floats:
        design, component = self.design, self.risk_sets.component
        x = np.empty((design.p + 1, len(component)))
        for start in range(0, len(component), design.tile_rows):
            tile = slice(start, start + design.tile_rows)
            x[:, tile] = design.matrix(self.rows[tile]).dense_rows().T
        first = np.flatnonzero(np.diff(component, prepend=-1))
        totals = np.bincount(component, self.weight)
        for column in x:
            column -= column[first][component]  # A column that is constant there becomes exactly zero.
            column -= (np.bincount(component, self.weight * column) / totals)[component]
        return x

    def lone_events(self) -> float:
        """Return the log likelihood of the events at which no other row was at risk. It is 0 without weights."""
        lone = self.all_event.copy()
        lone[self.risk_sets.rows[self.risk_sets.events]] = False
        return float(-self.all_weight[lone] @ np.log(self.all_weight[lone]))

    def time_scale(self) -> Floats:
        """Return g at each event time: 1 less the site's Kaplan-Meier curve just before, centred over its events."""
        sets, size = self.risk_sets, int(self.all_exit.max(initial=0)) + 1
        at_risk = count_covering(self.all_entry + 1, self.all_exit + 1, size)
        survival = np.cumprod(1 - np.bincount(self.all_exit[self.all_event], minlength=size) / np.maximum(at_risk, 1))
        g = np.zeros(sets.size)
        g[sets.event_time] = 1 - survival[self.all_exit[sets.rows[sets.events]] - 1]
        return np.asarray(g - g @ sets.tied / max(1, len(sets.events)))


def _numbered(labels: NDArray[Any] | None, otherwise: Ints) -> Ints:
    return otherwise if labels is None else np.unique(labels, return_inverse=True)[1]
