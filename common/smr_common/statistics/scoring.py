"""Weighted Fisher scoring, for rows whose response may lie outside the family's range."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smr_common.arrays import Floats
from smr_common.statistics.glm import Glm

_HALVINGS = 30
_SINGULAR = 1e-13


class Design(Protocol):
    """A design matrix X of (rows, p), known only by its products."""

    def times(self, beta: Floats) -> Floats: ...

    def transposed_times(self, v: Floats) -> Floats: ...

    def gram(self, w: Floats) -> Floats:
        """Return X' diag(w) X."""


@dataclass(frozen=True)
class DenseDesign:
    x: Floats

    def times(self, beta: Floats) -> Floats:
        return self.x @ beta

    def transposed_times(self, v: Floats) -> Floats:
        return v @ self.x

    def gram(self, w: Floats) -> Floats:
        scaled = self.x * np.sqrt(w)[:, None]
        return scaled.T @ scaled


def spectrum(matrix: Floats, diagonal: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """Split a positive semi-definite matrix into (scale, values, vectors), leaving out rounding noise.

    With S = diag(scale), the matrix is S vectors diag(values) vectors' S. The scale is the square root of
    `diagonal`, by default the matrix's own, so that the units of a column do not matter.
    """
    diagonal = np.diag(matrix) if diagonal is None else diagonal
    used = diagonal > 0
    scale = np.sqrt(np.where(used, diagonal, 1.0))
    values, found = np.linalg.eigh((matrix / np.outer(scale, scale))[np.ix_(used, used)])
    kept = values > _SINGULAR * max(1.0, values.max(initial=0.0))
    vectors = np.zeros((len(scale), int(kept.sum())))
    vectors[used] = found[:, kept]
    return scale, values[kept], vectors


def inverse_root(matrix: Floats) -> Floats:
    """Return R of (p, rank) such that R R' is a generalised inverse of the positive semi-definite matrix."""
    scale, values, vectors = spectrum(matrix)
    return np.asarray(vectors / np.sqrt(values) / scale[:, None])


def fisher_scoring(
    glm: Glm,
    design: Design,
    y: Floats,
    weight: Floats,
    offset: Floats,
    start: Floats,
    *,
    tolerance: float = 3e-5,
    iterations: int = 100,
) -> tuple[Floats, bool]:
    """Climb the quasi-likelihood from `start`, halving steps as needed. Return beta and whether it settled.

    It has settled when a step is under `tolerance` standard errors. Aliased directions stay at their start.
    """
    beta = start
    with np.errstate(all="ignore"):
        mu, w, r = glm.weights(design.times(beta) + offset, y, weight)
        if not glm.all_valid(mu):
            return beta, False
        for _ in range(iterations):
            information = design.gram(w)
            if not np.isfinite(information).all():
                break
            root = inverse_root(information)
            whitened = design.transposed_times(r) @ root
            step = root @ whitened
            dispersion = float(np.mean(r * r / w)) if glm.family.estimates_dispersion else 1.0
            gain = float(whitened @ whitened)
            if not gain > tolerance**2 * dispersion:
                return (beta + step, True) if np.isfinite(gain) else (beta, False)
            theta, cumulant = glm.family.natural(mu)
            noise = 1e-15 * float(weight @ (np.abs(y * theta) + np.abs(cumulant)))
            for halving in range(_HALVINGS):
                mu, w, r = glm.weights(design.times(beta + step) + offset, y, weight)
                if glm.all_valid(mu):
                    new_theta, new_cumulant = glm.family.natural(mu)
                    rise = weight @ (y * (new_theta - theta) - (new_cumulant - cumulant))
                    if rise >= 0.1 * gain / 2**halving - noise:
                        break
                step = step / 2
            else:
                break
            beta = beta + step
    return beta, False


def flat_start(design: Design, weight: Floats, offset: Floats, eta: float) -> Floats:
    """Return the beta whose linear predictor is nearest to the constant `eta`."""
    root = inverse_root(design.gram(weight))
    return np.asarray(root @ (design.transposed_times(weight * (eta - offset)) @ root))
