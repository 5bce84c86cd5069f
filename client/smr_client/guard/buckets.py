"""A CountSketch of a vector over the rows: each person goes into one bucket, with a random sign.

A vector that isolates a person isolates that bucket. Up to the number of buckets, each person has their own. No
sketch leaves its site, even in a pool, since a bucket of one row is that row's value.

A row's bucket and weight follow from its place and its person alone. Sketches from different passes are compared, and
passes cut the rows into tiles of different sizes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import Hashes, scramble
from smr_client.design.people import distinct, join_in_pairs
from smr_client.guard.tiles import PlacedPiece, Tile
from smr_common.arrays import Floats, Ints

SKETCH_FORMAT = 2  # Raise it whenever a vector gets another sketch, so that no older span is extended.
_SHRINK = 2.0**-24  # So that a bucket of huge values does not overflow.


@dataclass(frozen=True)
class Buckets:
    count: int
    exact: bool  # Whether each has one person.
    people: Hashes | None = None  # Those of exact buckets, where rows name their people.
    scale: Floats | None = None  # Evens out people's numbers of rows.

    @classmethod
    def of(cls, pieces: Sequence[PlacedPiece], most: int) -> "Buckets":
        units = [own for placed in pieces if (own := placed.piece.units()) is not None]
        if not units:
            rows = sum(placed.piece.rows for placed in pieces)
            return cls(min(rows, most), rows <= most)
        people = join_in_pairs(map(distinct, units), lambda one, other: distinct(np.concatenate([one, other])))
        buckets = cls(len(people), True, people) if len(people) <= most else cls(most, False)
        heads = np.bincount(buckets._of(people), minlength=buckets.count)
        sizes = sum(np.bincount(buckets._of(own), minlength=buckets.count) for own in units)
        return cls(buckets.count, buckets.exact, buckets.people, np.sqrt(heads / np.maximum(sizes, 1)))

    def _of(self, units: Hashes) -> Ints:
        if self.people is not None:
            return self.people.searchsorted(units)
        return (scramble(units.copy()) % np.uint64(self.count)).astype(np.intp)

    def adder(self, tile: Tile) -> tuple[Floats, Callable[[Floats, Floats], Floats]]:
        """Return each row's weight, and a function that adds up the product of two arrays in each bucket."""
        if tile.units is not None:
            buckets = self._of(tile.units)
            signs = 1.0 - 2.0 * (scramble(~tile.units) >> np.uint64(63))
            # Unequal weights keep a person's own values from cancelling.
            weights = signs * (0.9 + 0.2 * 2.0**-64 * _random_words(tile.first, tile.rows)) * _SHRINK
            scale = 1.0 if self.scale is None else self.scale
            return weights, lambda a, b: np.asarray(np.bincount(buckets, a * b, self.count) * scale)
        word, bit = divmod(tile.first, 64)
        bits = np.unpackbits(_random_words(word, tile.rows // 64 + 2).view(np.uint8))[bit : bit + tile.rows]
        whole = tile.rows // self.count * self.count

        def fold(a: Floats, b: Floats) -> Floats:
            sums: Floats = np.einsum("ij,ij->j", a[:whole].reshape(-1, self.count), b[:whole].reshape(-1, self.count))
            sums[: tile.rows - whole] += a[whole:] * b[whole:]
            return np.roll(sums, tile.first % self.count) if tile.first % self.count else sums

        return bits * (2 * _SHRINK) - _SHRINK, fold


def _random_words(first: int, count: int) -> Hashes:
    return scramble(np.arange(first + 1, first + 1 + count, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15))


NO_BUCKETS = Buckets(0, exact=True)  # For a pass that sketches nothing.
