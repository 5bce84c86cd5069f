"""A site's rows for a Cox model, in the order of their risk sets."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Frame
from smr_client.design.hashing import Hashes
from smr_client.design.matrix import Matrix
from smr_client.design.rows import Columns, Rows
from smr_client.kinds.cox.risk_sets import RiskSets, count_covering, rank_times
from smr_common.arrays import Floats, Ints


@dataclass(frozen=True)
class PieceRows:
    """One piece's rows. Their `y` is the time of exit."""

    columns: Columns
    entry: Floats | None
    status: Floats | None
    stratum: Hashes | None
    cluster: Hashes | None


def part_of_frame(design: DesignInfo, frame: Frame) -> PieceRows:
    columns = design.columns(frame)
    columns = replace(columns, rest=replace(columns.rest, category=None))
    return PieceRows(columns, frame.entry, frame.status, frame.stratum, frame.cluster)


class Sample:
    """Arrays are over `risk_sets.rows`, unless their name begins with `all`. A member of a pool may have no row.

    `x` is (p + 1, rows): the design and then the offset, each less its mean in the row's component.
    `all_entry` and `all_exit` are ranks. `rows` and `all_rows` have no numbers: those stay where the pieces have them.
    """

    _x: Floats | None = None

    def __init__(self, design: DesignInfo, parts: Sequence[PieceRows], event_code: float) -> None:
        def joined(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            return np.concatenate(arrays) if arrays and arrays[0] is not None else None

        self.design = design
        self._parts = [part.columns for part in parts] or [_as_columns(design.blank_rows(0))]
        self.all_rows = rows = Rows.join([part.rest for part in self._parts])
        self.all_event = joined("status") == event_code if parts else np.zeros(0, dtype=bool)
        self.all_weight = rows.prior
        self.all_entry, self.all_exit = rank_times(joined("entry"), rows.y)
        self.all_stratum = _numbered(joined("stratum"), np.zeros(len(rows), dtype=np.intp))
        self.risk_sets = sets = RiskSets(self.all_entry, self.all_exit, self.all_event, self.all_stratum)
        self.rows = rows.take(sets.rows)
        self.weight = self.all_weight[: len(sets.rows)] if rows.weight is None else self.rows.prior
        self.all_person, self.person = _numbered_twice(rows.units, len(rows), sets.rows)
        self._clusters = joined("cluster")

    @cached_property
    def clusters(self) -> tuple[Ints, Ints]:
        """Of all rows, and of those in risk sets. Without labels, each row is its own."""
        return _numbered_twice(self._clusters, len(self.all_event), self.risk_sets.rows)

    @cached_property
    def observed(self) -> Floats:
        return self.weight * self.risk_sets.event

    @cached_property
    def failed(self) -> Floats:
        """The weight of the events at each event time."""
        return self.risk_sets.by_time(self.weight[self.risk_sets.events])

    def with_covariates(self, rows: Rows) -> "Sample":
        """Take all rows again, with the same times."""
        other = copy(self)
        other._parts, other._x = [_as_columns(rows)], None
        other.all_rows = other._parts[0].rest
        other.rows = other.all_rows.take(self.risk_sets.rows)
        return other

    def all_predictors(self, beta: Floats) -> Floats:
        return np.concatenate([np.zeros(0), *(matrix.times(np.append(beta, 1.0)) for matrix in self._matrices())])

    @property
    def x(self) -> Floats:
        if self._x is None:
            self._x = self._centred_design()
        return self._x

    def _matrices(self) -> Iterator[Matrix]:
        size = self.design.tile_rows
        for part in self._parts:
            yield from (self.design.matrix(part[at : at + size]) for at in range(0, len(part.rest), size))

    def _centred_design(self) -> Floats:
        used, runs = self.risk_sets.rows, self.risk_sets.components
        x, start = np.empty((self.design.p + 1, len(self.all_event))), 0
        for matrix in self._matrices():
            matrix.write_to(x[:, start : (start := start + matrix.dense.shape[1])])
        totals = runs.sums(self.weight)
        for column in x:
            own = column.take(used)
            own -= runs.spread(own[runs.starts])  # A column that is constant there becomes exactly zero.
            np.subtract(own, runs.spread(runs.sums(self.weight * own) / totals), out=column[: len(used)])
        return x[:, : len(used)]

    def lone_events(self) -> float:
        """Return the log likelihood of the events at which no other row was at risk. It is 0 without weights."""
        if self.all_rows.weight is None:
            return 0.0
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


def _numbered_twice(labels: NDArray[Any] | None, count: int, used: Ints) -> tuple[Ints, Ints]:
    """Return the numbers of all rows' labels, and of the used rows'. Without labels, each row has its own."""
    numbers = _numbered(labels, np.arange(count))
    return numbers, used if labels is None else numbers[used]


def _as_columns(rows: Rows) -> Columns:
    return Columns(rows.numbers, replace(rows, numbers=rows.numbers[:0]))
