"""Test whether a table's groups differ, from the table's own figures. No site is asked for anything.

A number gets the analysis of variance of Welch (1951), and a factor Pearson's test without continuity correction.
Groups in which every value is missing take no part. Nothing is tested on the part of a column that was told.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import nan
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from smr_server._kinds.describe.joining import as_compared
from smr_server._kinds.describe.result import Described, DescribedColumn, Group, GroupTest, is_told
from smr_server._results.warning_codes import Caution, WarningCode

_Table = TypeVar("_Table", bound=Described)
_LEAST_EXPECTED = 5
_WITHHELD = "figures that the test needs are withheld. Join rare levels, or form a pool"
_ONE_GROUP = "fewer than two groups have values"
_CONSTANT = "the values do not vary enough to be tested"


class _Outcome(NamedTuple):
    p_value: float = nan
    obstacle: str = ""
    is_sparse: bool = False


def with_tests(table: _Table) -> _Table:
    outcomes = [_outcome(column, table.rows) for column in table.columns]
    columns = tuple(
        replace(column, p_value=outcome.p_value, test=GroupTest.PEARSON if column.is_factor else GroupTest.WELCH)
        for column, outcome in zip(table.columns, outcomes, strict=True)
    )
    return replace(table, columns=columns).with_warnings(*_cautions(columns, outcomes), last=True)


def _outcome(column: DescribedColumn, rows: int) -> _Outcome:
    """A rare group is not even listed, so the rows must add up."""
    is_counted = all(group.rows is not None and group.missing is not None for group in column.groups)
    if not is_counted or sum(group.rows or 0 for group in column.groups) != rows:
        return _Outcome(obstacle=_WITHHELD)
    groups = [group for group in as_compared(column) if _values(group)]
    if len(groups) < 2:
        return _Outcome(obstacle=_ONE_GROUP)
    return _pearson(groups) if column.is_factor else _welch(groups)


def _values(group: Group) -> int:
    return (group.rows or 0) - (group.missing or 0)


def _welch(groups: Sequence[Group]) -> _Outcome:
    if not all(is_told(group.mean) and is_told(group.sd) for group in groups):
        return _Outcome(obstacle=_WITHHELD)
    n, mean, sd = np.array([(_values(group), group.mean, group.sd) for group in groups], dtype=np.float64).T
    if not (sd > 0).all():
        return _Outcome(obstacle=_CONSTANT)
    k, error = len(groups), sd / np.sqrt(n)
    weight = (error.min() / error) ** 2
    weight /= weight.sum()
    mean -= mean[0]
    between = (((mean - weight @ mean) / error) ** 2).sum() / (k - 1)
    imbalance = ((1 - weight) ** 2 / (n - 1)).sum() / (k**2 - 1)
    return _Outcome(float(special.fdtrc(k - 1, 1 / (3 * imbalance), between / (1 + 2 * (k - 2) * imbalance))))


def _pearson(groups: Sequence[Group]) -> _Outcome:
    counts = np.array([[*(group.levels or {}).values()] for group in groups], dtype=np.float64)  # None is NaN.
    if (counts.sum(axis=1) != [*map(_values, groups)]).any():
        return _Outcome(obstacle=_WITHHELD)
    counts = counts[:, counts.any(axis=0)]
    if counts.shape[1] < 2:
        return _Outcome(obstacle=_CONSTANT)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic, df = ((counts - expected) ** 2 / expected).sum(), (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return _Outcome(float(special.chdtrc(df, statistic)), is_sparse=bool(expected.min() < _LEAST_EXPECTED))


def _cautions(columns: Sequence[DescribedColumn], outcomes: Sequence[_Outcome]) -> Iterator[Caution]:
    named = [(f"`{column.name}`", outcome) for column, outcome in zip(columns, outcomes, strict=True)]
    for obstacle in (_WITHHELD, _ONE_GROUP, _CONSTANT):
        if names := ", ".join(name for name, outcome in named if outcome.obstacle == obstacle):
            yield WarningCode.NOT_TESTED.saying(f"There is no p-value for {names}: {obstacle}.")
    if names := ", ".join(name for name, outcome in named if outcome.is_sparse):
        yield WarningCode.SMALL_COUNTS.saying(
            f"The chi-squared test of {names} may be inaccurate: an expected count is under {_LEAST_EXPECTED}. "
            "Join rare levels."
        )
