"""A small summary of a set of rows, from which two sets that nearly agree can be told."""

from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import Hashes
from smr_common.arrays import Ints

_BITS = 6
BUCKETS = 2**_BITS
_NAMED = 32

# A sketch is (2, BUCKETS): in each bucket, the count of its rows and the sum of their fingerprints modulo
# 2^64. Sketches add and subtract as their sets do, and the order of the rows does not matter. A row that names
# its person goes in that person's bucket, and is counted in the upper half of the count.
Sketch = Hashes


@dataclass(frozen=True)
class Coverage:
    covered: Sketch  # The job's rows.
    whole: Sketch  # All rows in the folder.
    pool: str = ""  # Set if they are a pool's.
    rounded: bool = False  # The job's sums are too coarse to give a row back when subtracted from exact ones.

    @property
    def scope(self) -> str:
        """Names the earlier jobs that these rows are compared with."""
        return f"{self.pool}, rounded" if self.rounded else self.pool


def sketch_of(fingerprints: Hashes, units: Hashes | None = None) -> Sketch:
    buckets = ((fingerprints if units is None else units) >> np.uint64(64 - _BITS)).view(np.int64)
    sketch = np.zeros((2, BUCKETS), dtype=np.uint64)
    sketch[0] = np.bincount(buckets, minlength=BUCKETS) << (0 if units is None else _NAMED)
    np.add.at(sketch[1], buckets, fingerprints)
    return sketch


def sketches_from(data: bytes) -> Hashes:
    return np.frombuffer(data, dtype=np.uint64).reshape(-1, 2, BUCKETS)


def distances(sketches: Hashes, sketch: Sketch) -> Ints:
    """Return, for each of (count, 2, BUCKETS), a lower bound on the people with a row in just one of the two sets.

    The bound is almost always exact when it is small. A bucket with the same count and another sum has lost
    one row and gained one. All the named rows of a bucket may be one person's.
    """
    (named, plain), (own_named, own_plain) = _counts(sketches), _counts(sketch)
    counts = np.abs(plain - own_plain) + (named != own_named)
    exchanged = (counts == 0) & (sketches[:, 1] != sketch[1])
    return np.asarray(np.where(exchanged, np.where(own_named > 0, 1, 2), counts).sum(axis=1))


def count_distances(sketches: Hashes, sketch: Sketch) -> Ints:
    """Return what the counts alone say of `distances`, for when an edit to the files has changed every fingerprint."""
    (named, plain), (own_named, own_plain) = _counts(sketches), _counts(sketch)
    rows = np.abs((named + plain - own_named - own_plain).sum(axis=1))
    return np.asarray(np.minimum(rows, np.abs((plain - own_plain).sum(axis=1)) + (named != own_named).sum(axis=1)))


def _counts(sketches: Hashes) -> tuple[Ints, Ints]:
    return np.divmod(sketches[..., 0, :].astype(np.int64), 2**_NAMED)
