"""The spans and the samples already worked out for a party's released jobs.

They hold buckets times directions, whatever the number of rows, and all can be worked out again. That takes a pass over
the rows for every vector in the ledger, so a copy goes to a `Store`, from which a restarted site takes what it needs.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from smr_client.guard.buckets import SKETCH_FORMAT, Buckets
from smr_client.guard.sketching import Marks
from smr_client.guard.span import Span

_SCOPES_KEPT = 64
_SPANS_A_SCOPE = 3


class Store(Protocol):
    def load(self, key: str) -> tuple[Any, list[NDArray[Any]]] | None:
        """Return exactly what was saved, or None."""

    def save(self, key: str, notes: Any, arrays: Sequence[NDArray[Any]]) -> None: ...


@dataclass(frozen=True)
class KnownSpan:
    vectors: frozenset[str]  # Their digests.
    span: Span
    root: int  # A digest of the party's files and buckets.
    tag: int  # The same at two members only if their bases are parts of one.


@dataclass
class SpanCache:
    """A `version` is that of the files and the party. Its `repr`, and a scope's, must tell it from any other."""

    store: Store | None = None
    version: Hashable = None  # Of the spans.
    _spans: OrderedDict[Hashable, list[KnownSpan]] = field(default_factory=OrderedDict)
    _buckets: dict[Hashable, Buckets] = field(default_factory=dict)
    _marks: dict[Hashable, dict[str, Marks]] = field(default_factory=dict)
    _marks_saved: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def buckets(self, version: Hashable, make: Callable[[], Buckets]) -> Buckets:
        if (known := self._buckets.get(version)) is None:
            self._buckets = dict([*self._buckets.items()][-1:]) | {version: (known := make())}
        return known

    def marks(self, version: Hashable) -> dict[str, Marks]:
        """Return the samples by their indicators' digests. The caller adds to them, and then calls `save_marks`."""
        with self._lock:
            if version not in self._marks:
                listed, (packed,) = self._load(version, "marks") or ([], [np.zeros(0)])
                samples = (np.unpackbits(row).view(bool) for row in packed)
                found = {
                    name: Marks(own[:size], digest) for (name, size, digest), own in zip(listed, samples, strict=True)
                }
                self._marks, self._marks_saved = {version: found}, len(found)
            return self._marks[version]

    def save_marks(self, version: Hashable) -> None:
        with self._lock:
            known = dict(self._marks.get(version, {}))
            if self.store and len(known) > self._marks_saved:
                listed = [(name, len(marks.sample), marks.digest) for name, marks in known.items()]
                packed = np.packbits([marks.sample for marks in known.values()], axis=1)
                self.store.save(_key(version, "marks"), listed, [packed])
                self._marks_saved = len(known)

    def size(self) -> int:
        """Return its bytes in memory."""
        spans = [known.span for kept in self._spans.values() for known in kept]
        samples = sum(marks.sample.nbytes for known in self._marks.values() for marks in known.values())
        return samples + sum(
            {id(array): array.nbytes for span in spans for array in (*span.blocks, span.leverage)}.values()
        )

    def largest_within(self, version: Hashable, scope: Hashable, vectors: frozenset[str]) -> KnownSpan | None:
        with self._lock:
            kept = self._of_scope(version, scope)
            return max((k for k in kept if k.vectors <= vectors), key=lambda k: len(k.vectors), default=None)

    def keep(self, version: Hashable, scope: Hashable, *spans: KnownSpan) -> None:
        with self._lock:
            before = self._of_scope(version, scope)
            kept = [*{known.tag: known for known in reversed([*before, *spans])}.values()][:_SPANS_A_SCOPE][::-1]
            self._spans[scope] = kept
            if self.store and {known.tag for known in kept} != {known.tag for known in before}:
                parts = [(known.span.leverage, *known.span.blocks) for known in kept]
                arrays = {id(array): array for own in parts for array in own}
                places = [[[*arrays].index(id(array)) for array in own] for own in parts]
                notes = [(sorted(k.vectors), k.root, k.tag, own) for k, own in zip(kept, places, strict=True)]
                self.store.save(_key(version, scope), notes, [*arrays.values()])

    def _of_scope(self, version: Hashable, scope: Hashable) -> list[KnownSpan]:
        if scope is None:
            return []
        if version != self.version:
            self.version, self._spans = version, OrderedDict()
        if scope not in self._spans:
            notes, arrays = self._load(version, scope) or ([], [])
            self._spans[scope] = [
                KnownSpan(frozenset(vectors), Span(tuple(arrays[at] for at in blocks), arrays[leverage]), root, tag)
                for vectors, root, tag, (leverage, *blocks) in notes
            ]
        self._spans.move_to_end(scope)
        while len(self._spans) > _SCOPES_KEPT:
            self._spans.popitem(last=False)
        return self._spans[scope]

    def _load(self, version: Hashable, name: Hashable) -> tuple[Any, list[NDArray[Any]]] | None:
        return self.store.load(_key(version, name)) if self.store else None


def _key(version: Hashable, name: Hashable) -> str:
    return repr((SKETCH_FORMAT, version, name))
