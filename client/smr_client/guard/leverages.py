"""Test a job in each of its spans, extending those that are known where it can."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import hash_text
from smr_client.guard.adding import Adding, all_have, together
from smr_client.guard.buckets import Buckets
from smr_client.guard.comparisons import SpanComparison
from smr_client.guard.sketching import SiteRows, Sketched, SketchScan, sketch
from smr_client.guard.span import Span
from smr_client.guard.span_cache import KnownSpan, SpanCache
from smr_client.guard.vectors import Subset, Vector
from smr_common.arrays import Bools

_LEAST_BUCKETS, _MOST_BUCKETS = 2**12, 2**14
_FULL = 0.75  # Directions to a bucket, past which a sketch tells little.
EXACTLY = 0.999  # A leverage. Honest products of two splines reach 0.9 in their corners.
_AT_ONCE = 256  # Vectors to a pass over the rows.


def bucket_count(vectors: Collection[Vector]) -> int:
    count, columns = _LEAST_BUCKETS, sum(vector.width for vector in vectors)
    while count < min(1.4 * columns, _MOST_BUCKETS):
        count *= 2
    return count


@dataclass(frozen=True)
class Isolated:
    """This site's buckets that the job singles out."""

    by_itself: Bools
    with_others: Bools
    is_full: bool = False  # The sketches can no longer tell.


@dataclass(frozen=True)
class LeverageTest:
    rows: SiteRows
    buckets: Buckets
    sketched: Sketched  # The job's own vectors.
    cache: SpanCache
    version: Hashable  # Of this site's files, party and buckets.
    root: int  # The same of the whole party's.
    max_leverage: float

    def run(self, comparisons: Sequence[SpanComparison]) -> Adding[Isolated]:
        by_itself, with_others = np.zeros((2, self.buckets.count), dtype=bool)
        is_full = False
        spans = yield from together([self._before_and_after(comparison) for comparison in comparisons])
        for comparison, (before, after) in zip(comparisons, spans, strict=True):
            alone = comparison.scope is None
            found = by_itself if alone or not before.rank else with_others
            for limit in (max(self.max_leverage, EXACTLY), *[self.max_leverage] * (not alone)):
                found |= (after.leverage > limit + 1e-6) & (before.leverage <= limit + 1e-6)
            is_full |= not self.buckets.exact and after.rank > max(before.rank, _FULL * self.buckets.count)
        return Isolated(by_itself, with_others & ~by_itself, is_full)

    def _before_and_after(self, comparison: SpanComparison) -> Adding[tuple[Span, Span]]:
        scope, rows, earlier = comparison.scope, comparison.rows, comparison.earlier
        start = KnownSpan(frozenset(), Span.empty(self.buckets.count), self.root, self.root)
        if earlier:
            known = self.cache.largest_within(self.version, scope, frozenset(vector.digest for vector in earlier))
            usable = known if known and known.root == self.root else start
            start = usable if (yield from all_have(usable.tag)) else start
        before = yield from self._extended(start, rows, frozenset(v for v in earlier if v.digest not in start.vectors))
        after = yield from self._extended(before, rows, comparison.added)
        if scope is not None:
            self.cache.keep(self.version, scope, before, after)
        return before.span, after.span

    def _extended(self, known: KnownSpan, rows: Subset, vectors: frozenset[Vector]) -> Adding[KnownSpan]:
        if not vectors:
            return known
        span, ordered = known.span, sorted(vectors, key=lambda vector: vector.key)
        for start in range(0, len(ordered), _AT_ONCE):
            wanted = [(rows, vector) for vector in ordered[start : start + _AT_ONCE]]
            sketches = self.sketched.sketches
            if lacking := [key for key in wanted if key not in sketches]:
                sketches = sketches | (yield from sketch(self.rows, self.buckets, SketchScan(lacking))).sketches
            span = yield from span.extended(np.vstack([sketches[key] for key in wanted]))
        return KnownSpan(
            known.vectors | {vector.digest for vector in vectors},
            span,
            self.root,
            hash_text("".join([str(known.tag), *(vector.key for vector in ordered)])),
        )
