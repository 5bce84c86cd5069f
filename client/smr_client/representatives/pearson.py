"""What leaves in place of a Pearson sum that one person dominates.

A row's term grows without limit as its fitted mean nears the end of its range, while its weight and residual stay
small. So chosen coefficients could make the sum give one row's linear predictor. A family that estimates its
dispersion needs the true sum, and has it checked as any other load. For the rest it only spaces the representatives,
and a figure made of what leaves anyway does as well.
"""

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.protocol.exact_representatives import ExactSums
from smr_common.statistics.scoring import spectrum

_MARGIN = 2.0


def pearson_stand_ins(sums: ExactSums, dominated: Bools, intercept: bool) -> Floats:
    """Return each block's sum. A dominated one's is its count of rows, or more if its pair of points needs that.

    The pairs must not hold more information than the site has.
    """
    columns = slice(int(intercept), -1)
    w_x, between = sums.w_x[:, columns], sums.r**2 / sums.w
    centred, within = sums.r_x[:, columns] - (sums.r / sums.w)[:, None] * w_x, sums.pearson - between
    told = ~dominated & (within > 1e-10 * sums.pearson)
    rest = (
        sums.information[columns, columns] - (w_x.T / sums.w) @ w_x - (centred[told].T / within[told]) @ centred[told]
    )
    needed = np.zeros(len(between))
    if rest.size:
        scale, values, vectors = spectrum(rest, sums.information.diagonal()[columns])
        needed = (np.square(centred / scale @ vectors) / values).sum(axis=1)
    return np.where(dominated, between + np.maximum(sums.rows, _MARGIN * dominated.sum() * needed), sums.pearson)
