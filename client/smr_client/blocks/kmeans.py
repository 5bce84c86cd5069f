"""The paper's subset clustering: Lloyd's centres from a sample, then one assignment pass over all rows."""

from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import hash_rows
from smr_common.arrays import Floats, Ints

SUBSET_ROWS = 100_000
_ITERATIONS = 10


@dataclass(frozen=True)
class KMeans:
    centres: Floats  # (blocks, features), in units of `scale`.
    scale: Floats

    @classmethod
    def learn(cls, features: Floats, blocks: int, scale: Floats, rng: np.random.Generator) -> "KMeans":
        points = features.T / scale
        distinct = np.unique(hash_rows(features), return_index=True)[1]
        centres = points[rng.choice(distinct, min(blocks, len(distinct)), replace=False)]
        for _ in range(_ITERATIONS):
            labels = nearest(points, centres)
            sizes = np.bincount(labels, minlength=len(centres))
            sums = np.column_stack([np.bincount(labels, column, len(centres)) for column in points.T])
            centres = sums[sizes > 0] / sizes[sizes > 0, None]
        return cls(centres, scale)

    def assign(self, features: Floats) -> Ints:
        return nearest(features.T / self.scale, self.centres).astype(np.min_scalar_type(len(self.centres)))


_TILE_CELLS = 2**17


def spread(features: Floats) -> Floats:
    """Return each feature's standard deviation, or 1 where it has none. `features` is (features, rows)."""
    deviation = features.std(axis=1)
    return np.where(deviation > 1e-12 * np.abs(features[:, 0]), deviation, 1.0)


def nearest(points: Floats, targets: Floats, avoid: Ints | None = None, precise: bool = False) -> Ints:
    """Return the index of the target nearest to each point, but never `avoid`'s. Both are (count, features)."""
    centre = targets.mean(axis=0)
    centred = targets - centre
    # The nearest target t has the least |t|^2 / 2 - t.x, which is one product once x gains a 1.
    right = np.vstack([-centred.T, 0.5 * np.square(centred).sum(axis=1)]).astype(np.float64 if precise else np.float32)
    left = np.ones((len(points), len(right)), dtype=right.dtype)
    left[:, :-1] = points - centre
    found = np.empty(len(points), dtype=np.intp)
    step = max(16, _TILE_CELLS // len(targets))
    for start in range(0, len(points), step):
        scores = left[start : start + step] @ right
        if avoid is not None:
            own = avoid[start : start + step]
            scores[np.flatnonzero(own >= 0), own[own >= 0]] = np.inf
        scores.argmin(axis=1, out=found[start : start + step])
    return found
