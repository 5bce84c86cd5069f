"""Quick 64-bit hashes of columns. They group and recognise rows, and are not cryptographic."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from smr_common.arrays import Floats

Hashes = NDArray[np.uint64]


def hash_text(text: str) -> int:
    """Return an odd number, which loses nothing as a multiplier."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) | 1


def scramble(hashes: Hashes) -> Hashes:
    """Spread each bit over all, in place."""
    for multiplier in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        hashes ^= hashes >> np.uint64(33)
        hashes *= np.uint64(multiplier)
    hashes ^= hashes >> np.uint64(33)
    return hashes


def hash_rows(columns: Floats) -> Hashes:
    """Hash each row of (columns, rows)."""
    hashes = np.zeros(columns.shape[1], dtype=np.uint64)
    for column in columns:
        hashes += (column + 0.0).view(np.uint64)
        hashes += np.uint64(1)
        scramble(hashes)
    return hashes
