"""The jobs that a party has released, as the guard sees them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from smr_client.design.hashing import Hashes, hash_text
from smr_client.guard.adding import Adding, add_small, add_words, all_have
from smr_client.guard.vectors import Vectors
from smr_common.errors import SmrError
from smr_common.limits import LIMITS
from smr_common.protocol.wire.envelopes import Envelope, parse
from smr_common.protocol.wire.jobs import open_job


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
    exposed: Sequence[int] = ()  # This site's people whom it left exposed.

    def is_repeated_by(self, own: Sequence[Vectors], row_sets: Sequence[RowSets]) -> bool:
        return self.row_sets == row_sets and [v.analysis for v in self.vectors] == [v.analysis for v in own]


@dataclass(frozen=True)
class History:
    released: Sequence[Entry] = ()
    under_way: Sequence[Entry] = ()  # Other jobs that may be released at any moment.
    look_up: Callable[[str], Entry | None] = lambda job: None  # Any job that the site was ever asked.
    signed: Callable[[str], bytes] = lambda job: b""  # The same, as its analyst signed it.

    @property
    def digest(self) -> int:
        jobs = [sorted(entry.job for entry in entries) for entries in (self.released, self.under_way)]
        return hash_text(repr(jobs))

    @property
    def jobs(self) -> set[str]:
        return {entry.job for entry in (*self.released, *self.under_way)}

    @cached_property
    def thin_cells(self) -> Hashes:
        return np.array([mark for entry in self.released for mark in entry.thin_cells], dtype=np.uint64)

    @cached_property
    def exposed(self) -> Hashes:
        return np.unique(np.array([person for entry in self.released for person in entry.exposed], dtype=np.uint64))

    def seen(self, view: Callable[[Vectors], Vectors]) -> "History":
        some = self.released, self.under_way
        released, under_way = ([replace(e, vectors=[*map(view, e.vectors)]) for e in entries] for entries in some)
        return replace(self, released=released, under_way=under_way)

    def agreed(self, place: int, members: int, shares_jobs: bool) -> Adding["History | None"]:
        """Return what all of a pool's members can go by, or None if one of them has never heard of another's job.

        A job that only some members have released counts as under way. With `shares_jobs`, a member that has
        forgotten one, as after a restore, is told it by another.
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
        disputed = [job for job, count in votes.items() if count < members]
        others = [known.get(job) or self.look_up(job) for job in disputed]
        if (yield from add_words(None in others)) != [0]:
            if not shares_jobs:
                return None
            tellers = dict(zip(listed[::-1, 0].tolist(), np.arange(members).repeat(counts)[::-1].tolist(), strict=True))
            told = yield from _shared([self.signed(job) if tellers[int(job, 16)] == place else b"" for job in disputed])
            others = list(map(entry_of, disputed, told))
            if None in others:
                return None
        released = [entry for entry in self.released if votes.get(entry.job) == members]
        return replace(self, released=released, under_way=[entry for entry in others if entry])


def entry_of(job: str, signed: bytes) -> Entry | None:
    """Return None unless these are that very job's bytes, with a sound signature."""
    try:
        opened = open_job(parse(Envelope, signed))
        return Entry(job, [*map(Vectors, opened.job.task.analyses())]) if opened.id == job else None
    except SmrError:
        return None


def _shared(own: Sequence[bytes]) -> Adding[list[bytes]]:
    """Each entry is empty at all members but one. Return that one's to all."""
    sizes = [min(size, 2 * LIMITS.job_bytes) for size in (yield from add_words(*map(len, own)))]
    padded = b"".join(text[:size].ljust(size, b"\0") for text, size in zip(own, sizes, strict=True))
    data = (yield from add_small(np.frombuffer(padded, np.uint8), np.uint8)).astype(np.uint8).tobytes()
    return [data[end - size : end] for size, end in zip(sizes, accumulate(sizes), strict=True)]
