"""Grid partitions. A cell exists only as the key of the rows in it, so empty cells cost nothing."""

from dataclasses import dataclass

import numpy as np

from smr_client.design.hashing import hash_rows
from smr_common.arrays import Floats, Ints


@dataclass(frozen=True)
class Grid:
    """Cuts the leading, numeric features into intervals that are closed on the right.

    The other features come from factors, and keep their distinct values. With no cuts at all, this is
    the `distinct` partition.
    """

    cuts: list[Floats]
    middles: list[Floats]

    @classmethod
    def learn(cls, numbers: Floats, splits: int, equal_depth: bool) -> "Grid":
        cuts, middles = [], []
        for column in map(np.sort, numbers):
            distinct = column[np.concatenate([[True], column[1:] > column[:-1]])]
            if len(distinct) <= splits:
                cuts.append((distinct[1:] + distinct[:-1]) / 2)
                middles.append(distinct)
                continue
            shares = np.linspace(0, 1, splits + 1)
            edges = np.quantile(column if equal_depth else column[[0, -1]], shares)
            cuts.append(np.unique(edges[1:-1]))
            edges = np.concatenate([edges[:1], cuts[-1], edges[-1:]])
            middles.append((edges[1:] + edges[:-1]) / 2)
        return cls(cuts, middles)

    def midpoints(self, features: Floats) -> Floats:
        """Return the features with each number moved to the middle of its interval."""
        moved = features.copy()
        for row, (cuts, middles) in enumerate(zip(self.cuts, self.middles, strict=True)):
            moved[row] = middles.take(cuts.searchsorted(features[row]))
        return moved

    def assign(self, features: Floats) -> Ints:
        return hash_rows(self.midpoints(features))
