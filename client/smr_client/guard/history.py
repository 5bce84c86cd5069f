"""The jobs that a party has released, as the guard sees them, and the spans already worked out for them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from smr_client.design.hashing import hash_text
from smr_client.guard.adding import Adding, add_words, all_have
from smr_client.guard.buckets import Buckets
from smr_client.guard.indicators import Indicator
from smr_client.guard.sketching import Marks
from smr_client.guard.span import Span
from smr_client.guard.vectors import Vector, Vectors

_SCOPES_KEPT = 64
_SPANS_A_SCOPE = 3


@dataclass(frozen=True)
class RowSets:
    """Digests of an analysis's rows at the time, which are the same at every member of a pool."""

    complete: int  # Those that miss none of its columns.
    kept: int


@dataclass(frozen=True)
class Entry:
    job: str
    vectors: Sequence[Vectors]  # Of each analysis.
    row_sets: Sequence[RowSets] = ()  # Of each analysis, or none if they are not known.
    thin_cells: Sequence[int] = ()  # Those that it was let through with. See `Crossings`.

    @cached_property
    def in_full(self) -> "Entry":
        return Entry(self.job, [vectors.in_full for vectors in self.vectors], self.row_sets, self.thin_cells)

    def is_repeated_by(self, own: Sequence[Vectors], row_sets: Sequence[RowSets]) -> bool:
        return self.row_sets == row_sets and [v.analysis for v in self.vectors] == [v.analysis for v in own]


@dataclass(frozen=True)
class History:
    released: Sequence[Entry] = ()
    under_way: Sequence[Entry] = ()  # Other jobs that may be released at any moment.
    look_up: Callable[[str], Entry | None] = lambda job: None  # Any job that the site was ever asked.

    @property
    def digest(self) -> int:
        jobs = [sorted(entry.job for entry in entries) for entries in (self.released, self.under_way)]
        return hash_text(repr(jobs))

    def in_full(self) -> "History":
        released, under_way = ([e.in_full for e in entries] for entries in (self.released, self.under_way))
        return History(released, under_way, self.look_up)

    def agreed(self, place: int, members: int) -> Adding["History | None"]:
        """Return what all of a pool's members can go by, or None if one of them has never heard of another's job.

        A job that only some members have released counts as under way.
        """
        if members == 1 or (yield from all_have(self.digest)):
            return self
        entries = [*self.released, *self.under_way]
        counts = yield from add_words(*(len(entries) * (member == place) for member in range(members)))
        listed = np.zeros((sum(counts), 2), dtype=np.uint64)
        for row, entry in enumerate(entries):
            listed[sum(counts[:place]) + row] = int(entry.job, 16), row < len(self.released)
        (listed,) = yield (listed,)
        votes = {f"{job:016x}": int(listed[listed[:, 0] == job, 1].sum()) for job in np.unique(listed[:, 0])}
        known = {entry.job: entry for entry in entries}
        others = [known.get(job) or self.look_up(job) for job, count in votes.items() if count < members]
        if (yield from add_words(None in others)) != [0]:
            return None
        released = [entry for entry in self.released if votes.get(entry.job) == members]
        return History(released, [entry for entry in others if entry], self.look_up)


@dataclass(frozen=True)
class KnownSpan:
    vectors: frozenset[Vector]
    span: Span
    root: int  # A digest of the party's files and buckets.
    tag: int  # The same at two members only if their bases are parts of one.


@dataclass
class SpanCache:
    """It holds buckets times directions, whatever the number of rows. All of it can be worked out again."""

    version: Hashable = None  # Of the files.
    _spans: OrderedDict[Hashable, list[KnownSpan]] = field(default_factory=OrderedDict)
    _buckets: dict[Hashable, Buckets] = field(default_factory=dict)
    _marks: dict[Hashable, dict[Indicator, Marks]] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def buckets(self, version: Hashable, make: Callable[[], Buckets]) -> Buckets:
        if (known := self._buckets.get(version)) is None:
            self._buckets = dict([*self._buckets.items()][-1:]) | {version: (known := make())}
        return known

    def marks(self, version: Hashable) -> dict[Indicator, Marks]:
        self._marks = {version: (marks := self._marks.get(version, {}))}
        return marks

    def size(self) -> int:
        """Return its bytes."""
        spans = [known.span for kept in self._spans.values() for known in kept]
        samples = sum(marks.sample.nbytes for known in self._marks.values() for marks in known.values())
        return samples + sum(
            {id(array): array.nbytes for span in spans for array in (*span.blocks, span.leverage)}.values()
        )

    def largest_within(self, version: Hashable, scope: Hashable, vectors: frozenset[Vector]) -> KnownSpan | None:
        with self._lock:
            kept = self._spans.get(scope, []) if version == self.version else []
            return max((k for k in kept if k.vectors <= vectors), key=lambda k: len(k.vectors), default=None)

    def keep(self, version: Hashable, scope: Hashable, *spans: KnownSpan) -> None:
        with self._lock:
            if version != self.version:
                self.version, self._spans = version, OrderedDict()
            every = [*self._spans.pop(scope, []), *spans]
            self._spans[scope] = [*{known.tag: known for known in reversed(every)}.values()][:_SPANS_A_SCOPE][::-1]
            while len(self._spans) > _SCOPES_KEPT:
                self._spans.popitem(last=False)
