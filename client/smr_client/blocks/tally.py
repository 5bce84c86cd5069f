"""Sums and maxima by block, which follow the blocks when they merge."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from smr_common.arrays import Floats, Ints


@dataclass(frozen=True)
class Tally:
    """Named arrays whose first axis runs over blocks.

    A name with both a sum and a peak is a weight that no single row may dominate. "rows" counts a block's
    rows, and "cells" those in each level and class.
    """

    sums: dict[str, Floats]
    peaks: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.sums.values())))

    def __or__(self, other: "Tally") -> "Tally":
        return Tally(self.sums | other.sums, self.peaks | other.peaks)

    @classmethod
    def join(cls, parts: Sequence["Tally"]) -> "Tally":
        return cls(
            {name: np.concatenate([part.sums[name] for part in parts]) for name in parts[0].sums},
            {name: np.concatenate([part.peaks[name] for part in parts]) for name in parts[0].peaks},
        )

    def blank(self, count: int) -> "Tally":
        return Tally(
            {name: np.zeros((count, *array.shape[1:])) for name, array in self.sums.items()},
            {name: np.full(count, -np.inf) for name in self.peaks},
        )

    def absorb(self, other: "Tally", targets: Ints) -> None:
        """Add each of the other's blocks to one of these."""
        for name, array in other.sums.items():
            np.add.at(self.sums[name], targets, array)
        for name, array in other.peaks.items():
            np.maximum.at(self.peaks[name], targets, array)

    def regroup(self, targets: Ints) -> "Tally":
        merged = self.blank(int(targets.max()) + 1)
        merged.absorb(self, targets)
        return merged

    def whole(self) -> "Tally":
        return Tally(
            {name: array.sum(axis=0, keepdims=True) for name, array in self.sums.items()},
            {name: array.max(keepdims=True) for name, array in self.peaks.items()},
        )
