"""Add up the parties' sums of outer products of scores, which each took about its own means."""

from collections.abc import Iterable

import numpy as np

from smr_common.arrays import Floats


def whitened_total(root: Floats, parts: Iterable[tuple[Floats, Floats]]) -> Floats:
    """Return root' M root, where M is the total for the unshifted design. Each part is a shift and its matrix."""
    total = np.zeros(())
    for shift, matrix in parts:
        shifted = root.copy()
        shifted[0] += shift @ root
        total = total + shifted.T @ matrix @ shifted
    return total
