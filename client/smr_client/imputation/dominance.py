"""Find the people who dominate a sum of outer products, in any direction."""

from collections.abc import Callable, Iterable

import numpy as np

from smr_common.arrays import Floats, Ints

# Vectors of (rows, k), and who owns each row. There may be several ways of owning: (ways, rows).
Parts = Callable[[], Iterable[tuple[Floats, Ints]]]


def leverages(parts: Parts, root: Floats, ways: int, people: int, limit: float) -> Floats:
    """Return (ways, people): the largest share that a person's vectors hold of the sum whose inverse root is `root`.

    That is the top eigenvalue of their part. The trace bounds it, and stands in for it up to `limit`.
    """
    shares = np.zeros((ways, people))
    for vectors, owners in parts():
        hats = np.square(vectors @ root).sum(axis=1)
        for share, own in zip(shares, owners, strict=True):
            share += np.bincount(own, hats, people)
    grams = {(way, person): np.zeros((root.shape[1],) * 2) for way, person in np.argwhere(shares > limit).tolist()}
    for vectors, owners in parts() if grams else ():
        for (way, person), gram in grams.items():
            whitened = vectors[owners[way] == person] @ root
            gram += whitened.T @ whitened
    for place, gram in grams.items():
        shares[place] = np.linalg.eigvalsh(gram)[-1]
    return shares
