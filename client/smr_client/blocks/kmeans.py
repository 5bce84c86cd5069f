"""The paper's subset clustering: Lloyd's centres from a sample, then one assignment pass over all rows."""

from dataclasses import dataclass

import numpy as np

from smr_client.blocks.neighbours import nearest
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
