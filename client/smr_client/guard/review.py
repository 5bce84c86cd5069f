"""Review one job: whom would it single out, and whom would it leave alone in a crossing?

All that decides a hold is a total over the party, so a pool's members find the same and none stands out.
"""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smr_client.design.hashing import Hashes, hash_text, scramble
from smr_client.guard.adding import Adding, add_small, add_words, alone, together
from smr_client.guard.buckets import NO_BUCKETS, SKETCH_FORMAT, Buckets
from smr_client.guard.comparisons import SpanComparison, with_every_job, with_itself, with_like_jobs
from smr_client.guard.conditions import groupings, thresholds
from smr_client.guard.crossings import NO_CROSSINGS, Crossings, discrete_terms, find_crossings, levelled
from smr_client.guard.cutoffs import Band, find_bands, find_unavoidable
from smr_client.guard.history import History, RowSets
from smr_client.guard.indicators import indicators
from smr_client.guard.leverages import EXACTLY, Isolated, LeverageTest, bucket_count
from smr_client.guard.neighbours import find_differences
from smr_client.guard.sketching import Marks, SiteRows, Sketched, SketchScan, sketch
from smr_client.guard.span_cache import SpanCache
from smr_client.guard.tallies import EMPTY_TALLY, Tabulation, Tally
from smr_client.guard.vectors import Vectors
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.tree import Expr

_MOST_COLUMNS = 4_000  # Of one job's vectors.
_THOROUGH_FROM = 1_000  # People in the party.
_PLENTY = 50  # People, past which a member does not tell how many a vector touches.


@dataclass(frozen=True)
class Findings:
    row_sets: Sequence[RowSets]
    data: int  # A digest of the party's rows.
    history: int  # A digest of the jobs that it was compared with.
    is_settled: bool = False  # No later job can change these findings.
    unchecked: str = ""  # Why the spans could not be tested.
    by_itself: int = 0  # People whom the job singles out.
    with_others: int = 0  # People whom it singles out only together with other jobs.
    fewest: int | None = None  # The people in the smallest of its tailored parts, if they are few.
    crossings: Sequence[Crossings] = ()  # Of each analysis.
    differences: Sequence[Crossings] = ()  # Of its factors with what little its sets differ by from earlier jobs'.
    bands: Sequence[Band] = ()
    unavoidable: Sequence[Crossings] = ()
    columns: frozenset[str] = frozenset()  # Those of its filter and its tailored parts.
    earlier: str = ""  # The job that it most likely singles people out with: the last to cut such a column.
    singled_out: int = 0  # This site's own people.
    exposed: Hashes = field(default_factory=lambda: NO_CROSSINGS.own)  # This site's people, of all the above.
    by_study_unit: "Findings | None" = None  # The same review, with a study's unit telling people apart.

    @property
    def thin_cells(self) -> Hashes:
        parts = (NO_CROSSINGS, *self.crossings, *self.differences, self.by_study_unit)
        return np.concatenate([each.thin_cells for each in parts if each])


@dataclass(frozen=True)
class Reviewer:
    rows: SiteRows
    version: Hashable  # Of the files and the party.
    cache: SpanCache
    max_leverage: float
    always_thorough: bool
    place: int = 0  # Among a pool's members.
    members: int = 1
    secret: bytes = b""
    has_older_member: bool = False  # One of release 0.2.0, whose review this must follow step by step.

    def review(self, own: Sequence[Vectors], known: History) -> Adding[Findings]:
        people = min(self._buckets(bucket_count(())).count, _THOROUGH_FROM)
        agreed, discrete, (people,) = yield from together(
            [
                known.agreed(self.place, self.members, shares_jobs=not self.has_older_member),
                discrete_terms(self.rows, own),
                add_words(_THOROUGH_FROM if self.always_thorough else people),
            ]
        )
        history: History = agreed or History()
        history = history.seen(lambda vectors: vectors.as_typed) if self.has_older_member else history
        if people >= _THOROUGH_FROM:
            own, history = [vectors.in_full for vectors in own], history.seen(lambda vectors: vectors.in_full)
        everywhere = with_every_job(own, history)
        local = [comparison for vectors in own for comparison in with_itself(vectors)]
        unchecked = "" if agreed else "another member of the pool has released a job that this site's log lacks"
        if sum(vector.width for comparison in local for vector in comparison.own) > _MOST_COLUMNS:
            unchecked = "its expressions have too many parts"
        tested = [] if unchecked else [vectors for vectors in own if not vectors.is_plain]
        local = [] if unchecked else local
        count = bucket_count(everywhere.earlier | everywhere.own)
        buckets = self._buckets(count)
        tables = [Tabulation(v.kept, groupings(v, discrete, {})) for v in own]
        marks, scan = self.cache.marks(self.version), _scan(own, tested, [*local, everywhere] if tested else [], tables)
        marked = (v for v in tested if v.thorough and discrete & {*levelled(v)})
        scan = replace(scan, marked=[*{each for v in marked for each in indicators(v) if each.digest not in marks}])
        found = yield from sketch(self.rows, buckets, scan)
        marks |= {indicator.digest: own for indicator, own in found.marks.items()}

        (salt, data, root, *digests), (fewest, lone) = yield from together(
            [add_words(*self._digests(own, found, count)), _smallest_part(local, found, buckets)]
        )
        row_sets = [RowSets(*pair) for pair in zip(digests[::2], digests[1::2], strict=True)]
        findings = Findings(row_sets, data, history.digest, is_settled=True)
        if any(entry.is_repeated_by(own, row_sets) for entry in history.released):
            return findings

        shared = [everywhere, *with_like_jobs(list(zip(own, row_sets, strict=True)), history)]
        shared = [comparison for comparison in shared if comparison.own - comparison.earlier]
        # Once a count shows that a person is singled out, members add up no values: they would be that person's.
        counts_only = bool(unchecked) or fewest == 1
        comparisons = [] if counts_only else [c for c in (*local, *shared) if len(c.earlier | c.added) > 1]
        limit = max(self.max_leverage, EXACTLY * all(vectors.is_gentle for vectors in own))
        test = LeverageTest(self.rows, buckets, found, self.cache, (self.version, count), root, limit)
        samples = [{} if counts_only else {expr: found.sample(v.kept, expr) for expr in v.shaped} for v in own]
        crossed = (
            self._crossings(vectors, discrete, tables[place], found.tallies.get(place), samples[place], history, salt)
            for place, vectors in enumerate(own)
        )
        near = (
            find_differences(self.rows, vectors, discrete, history, marks, salt if self.members > 1 else None)
            for vectors in tested
            if vectors.thorough
        )
        further = (self._further(vectors, discrete, history, marks, salt) for vectors in own if not unchecked)
        (isolated, totals), crossings, differing, more = yield from together(
            [self._isolated(test, comparisons, lone), *(together([*works]) for works in (crossed, near, further))]
        )
        self.cache.save_marks(self.version)
        differences = [each for some in differing for each in some]
        bands, unavoidable = ([each for pair in more for each in pair[place]] for place in (0, 1))
        every = (*crossings, *differences, *(band.crossings for band in bands), *unavoidable)
        exposed = [self._people_in(buckets, isolated), *(each.own for each in every)]
        columns = frozenset(name for vectors in own for name in vectors.cut_columns)
        related = (e.job for e in reversed(history.released) if any(v.cut_columns & columns for v in e.vectors))
        return replace(
            findings,
            is_settled=not (shared or tested),
            unchecked="the ledger holds more expressions than it can tell apart" if totals[2] else unchecked,
            by_itself=totals[0],
            with_others=totals[1],
            fewest=fewest,
            crossings=crossings,
            differences=differences,
            bands=bands,
            unavoidable=unavoidable,
            columns=columns,
            earlier=next((band.earlier for band in bands if not band.levels), next(related, "")),
            singled_out=len(isolated),
            exposed=np.unique(np.concatenate(exposed)),
        )

    def _further(
        self, vectors: Vectors, discrete: set[Expr], history: History, marks: dict[str, Marks], salt: int
    ) -> Adding[list[Any]]:
        """Return the bands and the unavoidable people. Beside an older member, each member counts its own rows only."""
        pools = salt if self.members > 1 and not self.has_older_member else None
        work = together(
            [
                find_bands(self.rows, vectors, discrete, history, marks, pools),
                find_unavoidable(self.rows, vectors, discrete, history, pools),
            ]
        )
        return alone(work) if self.has_older_member else (yield from work)

    def _buckets(self, most: int) -> Buckets:
        return self.cache.buckets((self.version, most), lambda: Buckets.of(self.rows.placed(()), most))

    def _digests(self, own: Sequence[Vectors], found: Sketched, buckets: int) -> list[int]:
        """They are keyed, so that a pool's totals of them tell only whether two are the same."""
        whole = self.rows.digest()
        subsets = (
            whole + b"%d" % found.digests.get(subset, 0)
            for vectors in own
            for subset in (vectors.complete, vectors.kept)
        )
        texts = (b"salt", whole, repr((self.version, buckets, SKETCH_FORMAT)).encode(), *subsets)
        return [int.from_bytes(hashlib.blake2b(text, digest_size=8, key=self.secret).digest()) for text in texts]

    def _isolated(
        self, test: LeverageTest, comparisons: Sequence[SpanComparison], lone: Bools
    ) -> Adding[tuple[Ints, list[int]]]:
        found = (yield from test.run(comparisons)) if comparisons else Isolated(lone, np.zeros_like(lone))
        totals = yield from add_words(int(found.by_itself.sum()), int(found.with_others.sum()), found.is_full)
        return np.flatnonzero(found.by_itself | found.with_others), totals

    def _crossings(
        self,
        vectors: Vectors,
        discrete: set[Expr],
        table: Tabulation,
        tally: Tally | None,
        samples: dict[Expr, Floats],
        history: History,
        salt: int,
    ) -> Adding[Crossings]:
        """Count again if some numbers turn out to act as conditions."""
        if flat := (yield from thresholds(samples)):
            table = Tabulation(vectors.kept, groupings(vectors, discrete, flat))
            tally = (yield from sketch(self.rows, NO_BUCKETS, SketchScan(tabulated=[table]))).tallies.get(0)
        if not table.pairs:
            return NO_CROSSINGS
        tally, pools = tally or EMPTY_TALLY, salt if self.members > 1 else None
        return (yield from find_crossings(self.rows, tally, table.groups, history, vectors.thorough, pools))

    def _people_in(self, buckets: Buckets, chosen: Ints) -> Hashes:
        """A bucket of several people stands for the one of them."""
        if not buckets.exact:
            return scramble(chosen.astype(np.uint64) + np.uint64(hash_text(repr(self.version))))
        return self.rows.fingerprints(chosen) if buckets.people is None else buckets.people[chosen]


def _scan(
    own: Sequence[Vectors],
    tested: Sequence[Vectors],
    comparisons: Sequence[SpanComparison],
    tables: Sequence[Tabulation],
) -> SketchScan:
    wanted = {(comparison.rows, vector) for comparison in comparisons for vector in comparison.own - comparison.earlier}
    wanted |= {(vectors.complete, vector) for vectors in tested for vector in vectors.sets}
    sampled = {(vectors.kept, expr) for vectors in tested for expr in vectors.shaped}
    digested = {subset for vectors in own for subset in (vectors.complete, vectors.kept)}
    return SketchScan([*wanted], [*sampled], [*digested], tables)


def _smallest_part(
    local: Sequence[SpanComparison], found: Sketched, buckets: Buckets
) -> Adding[tuple[int | None, Bools]]:
    """Return how few people a part touches, and this site's buckets that are the only one in some part or product."""
    keys = sorted(
        {(c.rows, vector) for c in local for vector in c.own if vector.factors},
        key=lambda pair: (pair[0].key, pair[1].key),
    )
    touched = np.vstack([np.zeros((0, buckets.count), dtype=bool), *(found.sketches[key] != 0 for key in keys)])
    is_part = np.array([len(key[1].factors) == 1 for key in keys for _ in found.sketches[key]], dtype=bool)
    people = yield from add_small(np.minimum(touched.sum(axis=1), _PLENTY))
    few = people[(people == 1) | (is_part & (people > 0) & (people < _PLENTY))]
    return int(few.min()) if len(few) else None, touched[people == 1].any(axis=0)
