"""`scale` and `offset` in dataset.yaml.

The cache holds a file's own numbers, and they are scaled on the way to a job. So the ledger knows a row, and a person,
whatever the scale.
"""

from dataclasses import dataclass

import numpy as np

from smr_client.reading.precision import without_rounding_error
from smr_common.arrays import Floats
from smr_common.formula.labels import number_label


@dataclass(frozen=True)
class Scaling:
    scale: float
    offset: float = 0.0

    def apply(self, raw: Floats) -> Floats:
        with np.errstate(all="ignore"):
            product = raw * self.scale
            return without_rounding_error(product + self.offset, np.maximum(np.abs(product), abs(self.offset)))

    def overflows(self, raw: Floats) -> bool:
        with np.errstate(all="ignore"):
            return bool((np.isinf(raw * self.scale + self.offset) & np.isfinite(raw)).any())

    def then(self, later: "Scaling") -> "Scaling":
        return Scaling(self.scale * later.scale, self.offset * later.scale + later.offset)

    def inverse(self) -> "Scaling":
        return Scaling(1 / self.scale, -self.offset / self.scale)

    def __str__(self) -> str:
        return f"scale: {number_label(self.scale)}" + f", offset: {number_label(self.offset)}" * bool(self.offset)
