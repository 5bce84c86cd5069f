"""The spans in which a job is tested. A row is singled out if the job's vectors newly give it a high leverage."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

from smr_client.guard.history import History, RowSets
from smr_client.guard.vectors import ALL_ROWS, Subset, Vector, Vectors


@dataclass(frozen=True)
class SpanComparison:
    scope: Hashable  # None if it tests the job alone.
    rows: Subset  # Every vector is cut down to these.
    own: frozenset[Vector]
    earlier: frozenset[Vector] = frozenset()
    under_way: frozenset[Vector] = frozenset()

    @property
    def added(self) -> frozenset[Vector]:
        return (self.own | self.under_way) - self.earlier


def _union(sets: Iterator[frozenset[Vector]]) -> frozenset[Vector]:
    return frozenset().union(*sets)


def with_every_job(own: Sequence[Vectors], history: History) -> SpanComparison:
    """The data's own missing values are left aside here: they would tell honest jobs apart by single rows."""
    earlier, others = ([v for entry in some for v in entry.vectors] for some in (history.released, history.under_way))
    gaps = _union(vectors.gaps for vectors in (*own, *earlier, *others))
    new, old, coming = (_union(vectors.anywhere for vectors in some) for some in (own, earlier, others))
    return SpanComparison("every job", ALL_ROWS, new, old | gaps, coming)


def with_like_jobs(own: Sequence[tuple[Vectors, RowSets]], history: History) -> Iterator[SpanComparison]:
    """Jobs that had the same rows to choose from, or the same rows, are compared on just those rows."""
    earlier = [pair for entry in history.released for pair in zip(entry.vectors, entry.row_sets, strict=False)]
    others = [vectors for entry in history.under_way for vectors in entry.vectors]
    gaps = _union(vectors.imputed_gaps for vectors, _ in own)
    for digest, rows in {sets.complete: vectors.complete for vectors, sets in own}.items():
        new, old = (_union(v.sets for v, sets in some if sets.complete == digest) for some in (own, earlier))
        yield SpanComparison(("complete", digest), rows, new, old | gaps, _union(vectors.sets for vectors in others))
    for digest, rows in {sets.kept: vectors.kept for vectors, sets in own if vectors.tailored}.items():
        new, old = (_union(v.on_kept_rows for v, sets in some if sets.kept == digest) for some in (own, earlier))
        yield SpanComparison(
            ("kept", digest), rows, new, old | gaps, _union(vectors.on_kept_rows for vectors in others)
        )


def with_itself(vectors: Vectors) -> Iterator[SpanComparison]:
    if vectors.tailored:
        yield SpanComparison(None, vectors.kept, vectors.in_depth, vectors.imputed_gaps - vectors.in_depth)
    if vectors.of_filter:
        yield SpanComparison(None, ALL_ROWS, vectors.of_filter)
