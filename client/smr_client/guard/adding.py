"""Work that needs totals over a party. It yields its own addends, and is sent the totals. Alone they are the same."""

from collections.abc import Generator, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from smr_client.design.hashing import Hashes, scramble
from smr_common.arrays import Arrays, Floats, Ints

Result = TypeVar("Result")
Adding = Generator[Arrays, Arrays, Result]

_EXPONENT_STEP, _EXPONENT_STEPS = 64, 36
_SLOTS_A_KEY, _LEAST_SLOTS = 12, 2**10


def together(works: Sequence[Adding[Any]]) -> Adding[list[Any]]:
    """Run several in step, so that they share their exchanges."""
    results: list[Any] = [None] * len(works)
    replies: dict[int, Any] = dict.fromkeys(range(len(works)))
    while True:
        wanted: dict[int, Arrays] = {}
        for place, reply in replies.items():
            try:
                wanted[place] = works[place].send(reply)
            except StopIteration as end:
                results[place] = end.value
        if not wanted:
            return results
        totals = iter((yield tuple(array for arrays in wanted.values() for array in arrays)))
        replies = {place: tuple(next(totals) for _ in arrays) for place, arrays in wanted.items()}


def alone(work: Adding[Result]) -> Result:
    """Run it on this site's own addends."""
    try:
        addends = next(work)
        while True:
            addends = work.send(addends)
    except StopIteration as end:
        return cast(Result, end.value)


def add_words(*words: int) -> Adding[list[int]]:
    (total,) = yield (np.array(words, dtype=np.uint64),)
    return [int(word) for word in total]


def add_small(counts: Any, lane: type[np.unsignedinteger[Any]] = np.uint16) -> Adding[Ints]:
    """Add counts that fit in `lane`, several to a word."""
    size, to_a_word = np.size(counts), 8 // np.dtype(lane).itemsize
    lanes = np.zeros(size + -size % to_a_word, dtype=lane)
    lanes[:size] = np.ravel(counts)
    (total,) = yield (lanes.view(np.uint64),)
    return np.ascontiguousarray(total).view(lane)[:size].astype(np.int64).reshape(np.shape(counts))


def all_have(word: int) -> Adding[bool]:
    total, members = yield from add_words(word, 1)
    return total == word * members % 2**64


def exponents(largest: Floats) -> Adding[Ints]:
    """Return powers of 2 that no member's `largest` reaches. They tell the members only a size to within 2^64."""
    steps = np.frexp(largest)[1] // _EXPONENT_STEP + _EXPONENT_STEPS // 2
    held = yield from add_small((steps[:, None] == np.arange(_EXPONENT_STEPS)) & (largest > 0)[:, None])
    top = _EXPONENT_STEPS - 1 - (held > 0)[:, ::-1].argmax(axis=1)
    return np.where(held.any(axis=1), (top + 1 - _EXPONENT_STEPS // 2) * _EXPONENT_STEP, 0)


def counts_by_key(keys: Hashes, counts: Ints, salt: int | None) -> Adding[Ints]:
    """Return the party's count of each of this member's distinct `keys`. `salt` is the pool's, or None alone.

    A pool adds up a count-min sketch, so a count is seldom too high and never too low.
    """
    if salt is None:
        return counts
    all_keys, all_counts = yield from add_words(len(keys), int(counts.sum()))
    size = max(_LEAST_SLOTS, _SLOTS_A_KEY * all_keys) if all_keys else 1
    slots = np.array([scramble(keys ^ np.uint64(salt ^ turn)) % np.uint64(size) for turn in range(4)], dtype=np.intp)
    table = np.bincount(slots.ravel(), np.tile(counts, len(slots)), size)
    total = yield from add_small(table, np.uint16 if len(slots) * all_counts < 2**16 else np.uint32)
    return np.asarray(total[slots].min(axis=0))
