"""Dates that stand for no date.

A zero date, such as 0000-00-00 or the day from which a program counts, is missing. A placeholder, such as 9999-12-31
or 1900-01-01, may mean "not yet" or "unknown", or be real, so the operator must say.
"""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from smr_common.arrays import Bools, Floats

_APART = 3_652  # Days between a placeholder and the nearest of the other dates.


def _days(*dates: str) -> Floats:
    return np.array(dates, dtype="datetime64[D]").astype(np.float64)


ZERO_DAYS = _days("0001-01-01", "1582-10-14", "1899-12-30", "1899-12-31")
_EARLY = _days("1000-01-01", "1111-11-11", "1601-01-01", "1753-01-01", "1800-01-01", "1900-01-01")
_LATE = _days("2079-06-06", "2099-01-01", "2099-12-31", "2100-01-01", "2100-12-31", "2199-12-31", "2222-02-22")
_EPOCHS = _days("1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01")
(_FAR,) = _days("2262-01-01")  # Shifted dates of research databases end before this.


def is_open_end(days: Floats) -> Bools:
    return np.asarray((days >= _FAR) | np.isin(days, _LATE))


def is_placeholder(days: Floats) -> Bools:
    """Going by the day alone."""
    return is_open_end(days) | np.isin(days, _EARLY)


@dataclass
class DateRange:
    """The span of a column's ordinary dates, and the days that may be placeholders."""

    earliest: float = np.inf
    latest: float = -np.inf
    suspects: Counter[float] = field(default_factory=Counter)
    first_rows: dict[float, int] = field(default_factory=dict)

    @classmethod
    def of(cls, days: Floats) -> "DateRange":
        """`days` has each row's day, or NaN."""
        rows = np.flatnonzero(is_placeholder(days) | np.isin(days, _EPOCHS))
        suspects, first, counts = np.unique(days[rows], return_index=True, return_counts=True)
        others = np.delete(days, rows)
        return cls(
            float(np.fmin.reduce(others, initial=np.inf)),
            float(np.fmax.reduce(others, initial=-np.inf)),
            Counter(dict(zip(suspects.tolist(), counts.tolist(), strict=True))),
            dict(zip(suspects.tolist(), rows[first].tolist(), strict=True)),
        )

    def add(self, later: "DateRange", start: int) -> None:
        self.earliest, self.latest = min(self.earliest, later.earliest), max(self.latest, later.latest)
        self.suspects.update(later.suspects)
        self.first_rows = {day: row + start for day, row in later.first_rows.items()} | self.first_rows

    def placeholders(self, settled: Floats) -> list[float]:
        """Return those that are not among `settled`, the earliest first."""
        found = []
        for day, count in sorted(self.suspects.items()):
            gap = max(self.earliest - day, day - self.latest)
            if day in _EPOCHS:
                stands_out = count >= 3 and _APART < self.earliest - day < np.inf
            else:
                stands_out = gap > _APART or (count >= 3 and day in _EARLY and gap > 0)
            found += [day] * (stands_out and day not in settled)
        return found


def spelt(day: float) -> str:
    return date.fromordinal(int(min(day + date(1970, 1, 1).toordinal(), date.max.toordinal()))).isoformat()
