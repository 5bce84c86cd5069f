"""A small summary of a set of rows, from which two sets that nearly agree can be told."""

from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import Hashes
from smr_common.arrays import Ints

_BITS = 6
BUCKETS = 2**_BITS

# A sketch is (2, BUCKETS): in each bucket, the count of its rows and the sum of their fingerprints modulo
# 2^64. Sketches add and subtract as their sets do, and the order of the rows does not matter.
Sketch = Hashes


@dataclass(frozen=True)
class Coverage:
    covered: Sketch  # The job's rows.
    whole: Sketch  # All rows in the folder.
    pool: str = ""  # Set if they are a pool's.


def sketch_of(fingerprints: Hashes) -> Sketch:
    buckets = (fingerprints >> np.uint64(64 - _BITS)).view(np.int64)
    sketch = np.zeros((2, BUCKETS), dtype=np.uint64)
    sketch[0] = np.bincount(buckets, minlength=BUCKETS)
    np.add.at(sketch[1], buckets, fingerprints)
    return sketch


def sketches_from(data: bytes) -> Hashes:
    return np.frombuffer(data, dtype=np.uint64).reshape(-1, 2, BUCKETS)


def distances(sketches: Hashes, sketch: Sketch) -> Ints:
    """Return, for each of (count, 2, BUCKETS), a lower bound on the rows that are in just one of the two sets.

    The bound is almost always exact when it is small. A bucket with the same count and another sum has lost
    one row and gained one.
    """
    difference = (sketches - sketch).view(np.int64)
    counts = np.abs(difference[:, 0])
    return np.asarray(np.where((counts == 0) & (difference[:, 1] != 0), 2, counts).sum(axis=1))
