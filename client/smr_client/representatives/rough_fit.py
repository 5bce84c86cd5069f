"""A site's own first guess at beta, for round 1. Any valid beta would do; a near one saves rounds."""

from dataclasses import dataclass

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.matrix import Matrix
from smr_client.design.shards import StoredRows
from smr_common.arrays import Floats
from smr_common.statistics.scoring import fisher_scoring, flat_start

_THINNING = 8


@dataclass(frozen=True)
class _WithoutOffset:
    matrix: Matrix

    def times(self, beta: Floats) -> Floats:
        return self.matrix.times(np.append(beta, 0.0))

    def transposed_times(self, v: Floats) -> Floats:
        return self.matrix.transposed_times(v)[:-1]

    def gram(self, w: Floats) -> Floats:
        return self.matrix.gram(w)[:-1, :-1]


def rough_fits(design: DesignInfo, sample: StoredRows) -> list[Floats]:
    """Return betas to try in turn: the fit to the sample, then ever flatter ones."""
    rows, glm = sample.load(), design.model.glm
    matrix = _WithoutOffset(design.matrix(rows))
    y, prior, offset = rows.y, rows.prior, design.offset(rows)
    mean = float(y @ prior / prior.sum())
    if glm.family.admits(np.array([glm.family.low]))[0] and np.isfinite(glm.family.low):
        # Counts and proportions shrink a little towards their mean, so that separation cannot bite.
        mean += (0.5 - mean) / (len(y) + 1)
        y = y + (mean - y) * min(0.5, 0.1 * design.p / len(y))
    if design.layout.intercept and not offset.any():
        flat = np.append(glm.link(mean), np.zeros(design.p - 1))
    else:
        flat = flat_start(matrix, prior, offset, glm.link(mean))
    start, tolerance = flat, 0.02
    if design.people > len(y) >= _THINNING * 50 * design.p:
        # The first steps need few rows, and the last need not be finer than the sample's own error.
        some = slice(None, None, _THINNING)
        thinned = _WithoutOffset(design.matrix(rows[some]))
        start, _ = fisher_scoring(glm, thinned, y[some], prior[some], offset[some], flat, tolerance=1, iterations=25)
        tolerance = np.sqrt(design.p)
    fitted, settled = fisher_scoring(glm, matrix, y, prior, offset, start, tolerance=tolerance, iterations=25)
    if not settled and start is not flat:
        fitted, _ = fisher_scoring(glm, matrix, y, prior, offset, flat, tolerance=0.02, iterations=25)
    guesses = [flat + share * (fitted - flat) for share in (1.0, 0.8, 0.5, 0.0)]
    for beta in guesses:
        beta[0] -= design.shift[:-1] @ beta
    return guesses
