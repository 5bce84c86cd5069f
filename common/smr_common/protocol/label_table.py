"""A set of labels as an array of a fixed shape, so that a pool's sets add up without saying who has which.

It is an invertible Bloom lookup table. Each bucket has the count of its labels, and the sum of their bytes.
"""

import hashlib
import struct
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats

MOST_BYTES = 100
_ROWS, _BUCKETS = 4, 64
_HEAD = struct.Struct("<HHB5s")  # The factor, the rank, the label's length and a checksum.
_WORD = 5  # Bytes in one number. A thousand members' add up exactly.
_WORDS = (_HEAD.size + MOST_BYTES) // _WORD
SHAPE = (_ROWS, _BUCKETS, 1 + _WORDS)


class Label(NamedTuple):
    factor: int
    rank: int  # Its place, from 1, in the order that dataset.yaml declares; 0 if none does.
    text: str


def _entry(label: Label) -> tuple[list[int], Floats]:
    """Return a label's bucket in each row, and what it adds there."""
    text = label.text.encode()
    digest = hashlib.sha256(f"{label.factor} {label.rank} ".encode() + text).digest()
    data = _HEAD.pack(label.factor, label.rank, len(text), digest[-5:]) + text.ljust(MOST_BYTES, b"\0")
    words = [int.from_bytes(data[at : at + _WORD], "little") for at in range(0, len(data), _WORD)]
    return [byte % _BUCKETS for byte in digest[:_ROWS]], np.array([1, *words], dtype=np.float64)


def table_of(labels: Iterable[Label]) -> Floats:
    """A label of over `MOST_BYTES` is left out."""
    table = np.zeros(SHAPE)
    for buckets, entry in (_entry(label) for label in set(labels) if len(label.text.encode()) <= MOST_BYTES):
        table[range(_ROWS), buckets] += entry
    return table


def _alone_in(bucket: Floats) -> Label | None:
    try:
        data = b"".join(int(word).to_bytes(_WORD, "little") for word in (bucket[1:] / bucket[0]).tolist())
        factor, rank, length, _ = _HEAD.unpack_from(data)
        label = Label(factor, rank, data[_HEAD.size :][:length].decode())
    except (OverflowError, ValueError):
        return None
    return label if np.array_equal(_entry(label)[1] * bucket[0], bucket) else None


def labels_in(total: Floats) -> set[Label] | None:
    """Take out labels that are alone in a bucket until none is left. Return None if there are too many for that."""
    table, found = total.copy(), set[Label]()
    while table.any():
        before = len(found)
        for bucket in table.reshape(-1, SHAPE[-1]):
            if bucket[0] > 0 and (label := _alone_in(bucket)) and label not in found:
                found.add(label)
                buckets, entry = _entry(label)
                table[range(_ROWS), buckets] -= entry * bucket[0]
        if len(found) == before:
            return None
    return found
