"""What is known of blocks before any coefficients. It follows the blocks when they merge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats, Ints


@dataclass(frozen=True)
class Census:
    """The first axis of each array runs over blocks."""

    rows: Floats
    features: Floats  # Their sums, which place a block among its neighbours.
    cells: Floats  # The people in each level and class.
    middles: Floats | None = None  # Sums of the grid's mid-points, for that method.
    distinct: Floats | None = None  # People, where rows name them. Like `cells`, too many once blocks are added up.

    @property
    def people(self) -> Floats:
        return self.rows if self.distinct is None else self.distinct

    def blank(self, count: int) -> "Census":
        return self._mapped(lambda array: np.zeros((count, *array.shape[1:])))

    def absorb(self, part: "Census", targets: Ints) -> None:
        """Add each of the part's blocks to one of these, in place."""
        for own, other in zip(vars(self).values(), vars(part).values(), strict=True):
            if own is not None:
                np.add.at(own, targets, other)

    def regrouped(self, targets: Ints) -> "Census":
        merged = self.blank(int(targets.max()) + 1)
        merged.absorb(self, targets)
        return merged

    def whole(self) -> "Census":
        return self._mapped(lambda array: array.sum(axis=0, keepdims=True))

    def _mapped(self, change: Callable[[Floats], Floats]) -> "Census":
        return Census(**{name: change(array) for name, array in vars(self).items() if array is not None})
