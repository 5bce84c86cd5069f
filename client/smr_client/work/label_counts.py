"""Count a pool's labels without any leaving a member, then tell the members those that have enough rows.

The counts add up in an invertible Bloom lookup table. It gives every member the pool's count for each label's hash,
and does not say who holds the label. The aggregator sees none of it.
"""

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_client.work.step import Step

_ROWS, _BUCKETS = 4, (32, 128, 1_024)  # The larger are tried only for many labels.
_LENGTH_BITS = 16
_CHUNK = 24  # Bytes of a label in one integer, which leaves room to multiply by its count.
Integers = NDArray[Any]


def label_hash(label: str) -> int:
    """Its low bits are the label's length in bytes."""
    data = label.encode()
    digest = int.from_bytes(hashlib.sha256(data).digest()[:16])
    return digest << _LENGTH_BITS | min(len(data), 2**_LENGTH_BITS - 1)


def label_length(code: int) -> int:
    return code % (1 << _LENGTH_BITS)


def _places(code: int, buckets: int) -> list[tuple[int, int]]:
    digest = hashlib.sha256(f"{buckets} {code}".encode()).digest()
    return [(row, int.from_bytes(digest[4 * row : 4 * row + 4]) % buckets) for row in range(_ROWS)]


def _table(counts: Mapping[str, int], buckets: int) -> Integers:
    """Each bucket has the count of its labels, and the sum of count times hash."""
    table = np.zeros((_ROWS, buckets, 2), dtype=object)
    for label, count in counts.items():
        for place in _places(code := label_hash(label), buckets):
            table[place] += np.array([count, count * code], dtype=object)
    return table


def _peel(table: Integers) -> dict[int, int] | None:
    """Take out labels that are alone in some bucket until none is left, or return None if that gets stuck."""
    table, buckets, found = table.copy(), table.shape[1], {}
    waiting = [(row, bucket) for row in range(_ROWS) for bucket in range(buckets)]
    while waiting:
        count, total = table[place := waiting.pop()]
        if count <= 0 or total % count or place not in (places := _places(total // count, buckets)):
            continue
        if any(table[other][0] < count for other in places):
            continue
        found[total // count] = count
        for other in places:
            table[other] -= np.array([count, total], dtype=object)
        waiting += places
    return None if table.any() else dict(sorted(found.items()))


def count_labels(step: Step, name: str, own: Sequence[Mapping[str, int]]) -> list[dict[int, int] | None]:
    """Return, for each variable, the pool's count by `label_hash`; or None if it has thousands of labels."""
    found: list[dict[int, int] | None] = [None] * len(own)
    for buckets in _BUCKETS:
        if unread := [index for index, counts in enumerate(found) if counts is None]:
            tables = step.total(
                f"{name} in {buckets}", partial(_tables, [own[i] for i in unread], buckets), for_job=True
            )
            for index, table in zip(unread, tables, strict=True):
                found[index] = _peel(table)
    return found


def _tables(own: Sequence[Mapping[str, int]], buckets: int) -> tuple[Integers, ...]:
    return tuple(_table(counts, buckets) for counts in own)


def reveal_labels(
    step: Step, name: str, own: Sequence[Mapping[str, int]], passed: Sequence[Mapping[int, int]]
) -> list[dict[str, int]]:
    """Return the labels of the `passed` hashes, with the pool's counts. Check those counts first."""
    if not any(passed):
        return [{} for _ in passed]
    totals = iter(step.total(name, lambda: tuple(map(_spelt, own, passed)), for_job=True))
    revealed = []
    for counts, total in zip(passed, totals, strict=True):
        chunks, labels = iter(total.tolist()), {}
        for code, count in counts.items():
            data = b"".join((next(chunks) // count).to_bytes(_CHUNK) for _ in range(_chunks(code)))
            labels[data[: label_length(code)].decode()] = count
        revealed.append(labels)
    return revealed


def _chunks(code: int) -> int:
    return ceil(label_length(code) / _CHUNK)


def _spelt(own: Mapping[str, int], passed: Mapping[int, int]) -> Integers:
    """Each member adds its count times the label, so the total is the pool's count times the label."""
    held, chunks = {label_hash(label): (label.encode(), count) for label, count in own.items()}, []
    for code in passed:
        data, count = held.get(code, (b"", 0))
        data = data.ljust(_chunks(code) * _CHUNK, b"\0")
        chunks += [count * int.from_bytes(data[start : start + _CHUNK]) for start in range(0, len(data), _CHUNK)]
    return np.array(chunks, dtype=object)
