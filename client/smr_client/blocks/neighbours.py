"""Nearest points, by matrix products in tiles."""

import numpy as np

from smr_common.arrays import Floats, Ints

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
