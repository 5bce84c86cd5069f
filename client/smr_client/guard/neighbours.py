"""Crossings between jobs. Two sets that differ by a few rows, each summed by the same factor, subtract to those rows
by level. A sample of the rows finds the sets that are so near, and only they are counted in full.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from smr_client.guard.adding import Adding, add_small
from smr_client.guard.buckets import NO_BUCKETS
from smr_client.guard.conditions import Condition, Grouping
from smr_client.guard.crossings import Crossings, count_crossings, levelled
from smr_client.guard.history import History
from smr_client.guard.indicators import Indicator, indicators
from smr_client.guard.sketching import Marks, SiteRows, SketchScan, sketch, stride_for
from smr_client.guard.tallies import Tabulation
from smr_client.guard.vectors import Vectors
from smr_common.formula.tree import Expr

_NEAR_SHARE, _NEAR_ROWS = 0.05, 2_000


@lru_cache(maxsize=4_096)
def _summed_by(vectors: Vectors) -> tuple[frozenset[Expr], list[Indicator]]:
    return frozenset(levelled(vectors)), indicators(vectors)


def find_differences(
    rows: SiteRows,
    vectors: Vectors,
    discrete: set[Expr],
    history: History,
    known: dict[str, Marks],
    salt: int | None,
) -> Adding[list[Crossings]]:
    """`known` keeps the samples of these files from job to job."""
    factors, own = _summed_by(vectors)
    shared: dict[Indicator, frozenset[Expr]] = {}
    for entry in (*history.released, *history.under_way):
        for theirs, sets in map(_summed_by, entry.vectors):
            for indicator in sets if (both := factors & discrete & theirs) else ():
                shared[indicator] = both | shared.get(indicator, both)
    earlier = sorted(shared, key=lambda indicator: indicator.key)
    own = [indicator for indicator in own if shared.get(indicator) != factors & discrete]
    near = yield from near_pairs(rows, own, earlier, known)
    tables = [Tabulation(vectors.complete, _each_alone(shared[pair[1]]), differing=pair) for pair in near]
    return (yield from count_crossings(rows, tables, history, salt))


def _each_alone(factors: frozenset[Expr]) -> list[Grouping]:
    return [Grouping(frozenset([Condition(expr)]), selects_values=True) for expr in sorted(factors, key=repr)]


def near_pairs(
    rows: SiteRows, own: Sequence[Indicator], earlier: Sequence[Indicator], known: dict[str, Marks]
) -> Adding[list[tuple[Indicator, Indicator]]]:
    """Return the pairs of sets that differ, but by few rows."""
    if not (own and earlier):
        return []
    if lacking := [indicator for indicator in {*own, *earlier} if indicator.digest not in known]:
        found = yield from sketch(rows, NO_BUCKETS, SketchScan(marked=lacking))
        known |= {indicator.digest: found.marks.get(indicator, Marks()) for indicator in lacking}
    near = yield from _near([known[each.digest] for each in own], [known[each.digest] for each in earlier], rows)
    return [(own[i], earlier[j]) for i, j in near]


def _near(own: Sequence[Marks], earlier: Sequence[Marks], rows: SiteRows) -> Adding[list[tuple[int, int]]]:
    count = sum(piece.rows for piece in rows.pieces(()))
    ours, theirs = (np.array([marks.sample for marks in some], dtype=np.float32) for some in (own, earlier))
    both = ours @ theirs.T
    apart = ours.sum(axis=1)[:, None] + theirs.sum(axis=1) - 2 * both
    differ = np.not_equal.outer(*(np.array([m.digest for m in some], dtype=np.uint64) for some in (own, earlier)))
    estimates = np.array([both * stride_for(count), apart * stride_for(count), differ, np.full(both.shape, count)])
    both, apart, differ, whole = yield from add_small(estimates, np.uint32)
    is_near = (differ > 0) & (apart < np.minimum(both, np.minimum(_NEAR_SHARE * whole, _NEAR_ROWS)))
    return [(int(i), int(j)) for i, j in np.argwhere(is_near)]
