"""A small summary of a set of rows, from which two sets that nearly agree can be told."""

from dataclasses import dataclass, replace

import numpy as np

from smr_client.design.hashing import Hashes
from smr_common.arrays import Ints

_BITS = 6
BUCKETS = 2**_BITS
_NAMED = 32

# A sketch is (2, BUCKETS): in each bucket, the count of its rows and the sum of their fingerprints modulo
# 2^64. Sketches add and subtract as their sets do, and the order of the rows does not matter. A row that names
# its person goes in that person's bucket, and is counted in the upper half of the count.
# Sketches by rows and by people hardly compare. So under a study's `unit` two stand side by side, as (2, 2 * BUCKETS):
# the one that the site makes for any job, and the one by the study's people.
Sketch = Hashes


@dataclass(frozen=True)
class Coverage:
    covered: Sketch  # The job's rows.
    whole: Sketch  # All rows in the folder.
    pool: str = ""  # Set if they are a pool's.
    rounded: bool = False  # The job's sums are too coarse to give a row back when subtracted from exact ones.
    by_study_unit: bool = False

    @property
    def scope(self) -> str:
        """Names the earlier jobs that these rows are compared with."""
        return self.pool + ", rounded" * self.rounded + ", by people" * self.by_study_unit

    def forms(self) -> list["Coverage"]:
        """Return one for each sketch that stands in these, the site's usual one first."""
        pairs = enumerate(zip(halves(self.covered), halves(self.whole), strict=True))
        return [replace(self, covered=covered, whole=whole, by_study_unit=bool(n)) for n, (covered, whole) in pairs]


def halves(sketch: Sketch) -> list[Sketch]:
    return np.hsplit(sketch, sketch.shape[1] // BUCKETS)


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
