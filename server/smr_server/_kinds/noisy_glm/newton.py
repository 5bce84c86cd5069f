"""Newton's method on sums with noise. Each round also whitens the design anew, and sets the next clipping norm."""

from dataclasses import dataclass
from math import log, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName
from smr_common.kinds.noisy_glm.sums import COUNT_EDGES, OFFSET_EDGES, SCORE_EDGES, UNIT_EDGES
from smr_common.statistics.glm import Glm
from smr_server._kinds.noisy_glm.scaling import DesignScaling

# A person is weighted down beyond a leverage of 1. The mean is set as low as the information's noise allows.
_LEAST_LEVERAGE, _MOST_LEVERAGE, _RELATIVE_NOISE = 0.05, 1 / 1.5**2, 0.025
_CLEAR = 4.5  # A bin counts if it stands this many standard deviations above the noise.
_FINE = np.arange(0, len(SCORE_EDGES) + 12, 0.125)  # Places among the bins, and beyond the last.


@dataclass(frozen=True)
class Information:
    """In the round's whitened coordinates."""

    values: Floats  # Its eigenvalues, as measured.
    vectors: Floats
    noise: float  # The standard deviation of an entry on the diagonal.

    @classmethod
    def unpacked(cls, upper: Floats, p: int, noise: float) -> "Information":
        matrix = np.zeros((p, p))
        matrix[np.triu_indices(p)] = upper
        matrix = (matrix + matrix.T) / np.where(np.eye(p, dtype=bool), 2.0, sqrt(2))
        return cls(*np.linalg.eigh(matrix), noise)

    @property
    def floor(self) -> float:
        """The largest eigenvalue that the noise alone would have."""
        return self.noise * sqrt(2 * len(self.values))

    def power(self, exponent: float, values: Floats | None = None) -> Floats:
        """Unless other eigenvalues are given, those under the floor are raised to it."""
        values = np.maximum(self.values, self.floor) if values is None else values
        return np.asarray((self.vectors * values**exponent) @ self.vectors.T)

    def shrunk(self, expected: float) -> Floats:
        """Return the eigenvalues to whiten by. The more noise there is, the less they move from what was expected."""
        trust = 1 / (1 + (self.floor / expected) ** 2)
        return np.maximum(expected + trust * (self.values - expected), min(self.floor, expected / 2))

    def cautious(self, expected: float) -> Floats:
        """Return the eigenvalues for standard errors. One that is near the floor may well be far smaller."""
        values = np.maximum(self.values, self.floor)
        return np.where(values > self.floor, values - self.floor**2 / values / 2, min(self.floor, expected) / 2)

    @property
    def trace(self) -> float:
        return max(float(self.values.sum()), self.floor)


@dataclass
class Iterate:
    glm: Glm
    people: float
    leverage: float  # The mean that the whitening aims at.
    constant: Floats
    whitening: Floats
    beta: Floats
    clip: float  # The norm at which a person's whitened score is clipped.

    @classmethod
    def at(
        cls, glm: Glm, scaling: DesignScaling, people: float, noise: float, mu: float, offset: float, spread: float
    ) -> "Iterate":
        """Start from a constant mean `mu`, about which responses lie within `spread`. `noise` is the information's."""
        variance, p = float(glm.family.variance(np.array([mu]))[0]), len(scaling.constant)
        leverage = min(max(noise * sqrt(2 * p) * p / people / _RELATIVE_NOISE, _LEAST_LEVERAGE), _MOST_LEVERAGE)
        whitening = scaling.whitening * sqrt(leverage / p / variance)
        beta, clip = (glm.link(mu) - offset) * scaling.constant, spread * sqrt(leverage / _MOST_LEVERAGE / variance)
        return cls(glm, people, leverage, scaling.constant, whitening, beta, clip)

    @property
    def expected(self) -> float:
        """The information's eigenvalues, once the whitening is right."""
        return self.leverage * self.people / len(self.beta)

    def arrays(self) -> tuple[Floats, ...]:
        return self.whitening, self.beta, np.array([self.clip])

    def step(self, information: Information, score: Floats) -> tuple[Floats, bool]:
        """Move beta. Return the whitened step, and whether it was shortened to keep eta from overshooting."""
        step, shortened = information.power(-1) @ score * self.clip, False
        if self.glm.family_name is not FamilyName.GAUSSIAN:
            matrix, constant = information.power(1), np.linalg.solve(self.whitening.T, self.constant)
            change = sqrt(step @ matrix @ step / max(constant @ matrix @ constant, 1e-300))  # Of eta, on average.
            most = 2.0 if self.glm.family_name.is_binomial else 1.0
            step, shortened = step * most / max(change, most), change > most
        self.beta = self.beta + self.whitening.T @ step
        return step, shortened

    def rescale(self, information: Information, histogram: Floats, noise: float, may_lose: float) -> None:
        """Whiten by the information, and carry the clipping norm that the histogram asks for into the new units.

        `may_lose` is how much the next round may clip off all scores together, in units of that norm.
        """
        root = information.power(-0.5, information.shrunk(self.expected)) * sqrt(self.expected)
        measured = (information.vectors * np.maximum(information.values, 0.0)) @ information.vectors.T
        before, after = information.trace, float(np.trace(root @ measured @ root))
        binomial = self.glm.family_name.is_binomial
        wanted = _usual_reach(histogram, noise, self.people) if binomial else _far_tail(histogram, noise, may_lose)
        if wanted:
            self.clip *= wanted * min(max(sqrt(after / before), 1 / 3), 10.0)
        self.whitening = root @ self.whitening


def _clear(histogram: Floats, noise: float) -> Floats:
    return np.where(histogram > max(_CLEAR * noise, 0.5), histogram, 0.0)


def _usual_reach(histogram: Floats, noise: float, people: float) -> float | None:
    """Return a high quantile. To weight more people down costs efficiency, which matters more as the noise fades."""
    counts = _clear(histogram, noise)
    if not counts.any():
        return None
    beyond, shares = min(0.3, noise / 1.5 / sqrt(people)), np.cumsum(counts) / counts.sum()
    top = int(np.searchsorted(shares, 1 - beyond - 1e-12))
    within = (shares[top] - (1 - beyond)) * counts.sum() / counts[top]
    return float(SCORE_EDGES[0] * 2 ** ((top - within) / 2))


def _far_tail(histogram: Floats, noise: float, may_lose: float) -> float | None:
    """Return the least norm that clips off no more. Where noise hides the tail, it goes on falling as it did."""
    counts = _clear(histogram, noise)
    if not counts.any():
        return None
    top = int(np.flatnonzero(counts)[-1])
    earlier, rate = (
        histogram[at] / max(histogram[max(0, at - 1)], histogram[at], noise) for at in (max(0, top - 1), top)
    )
    bend = min(1.0, max(rate / earlier, 0.5)) if earlier > 0 else 1.0  # A light tail falls ever faster.
    further = np.arange(1, 12)
    rates = np.minimum(rate * bend**further, 0.55)
    if top + 1 < len(counts):
        rates = np.minimum(rates, (max(histogram[top + 1], 0.0) + noise) / counts[top])
    counts = np.append(counts[: top + 1], counts[top] * np.cumprod(rates))
    lost = np.maximum(2 ** ((np.arange(len(counts)) - 0.6 - _FINE[:, None]) / 2) - 1, 0.0) @ counts
    return float(SCORE_EDGES[0] * 2 ** (_FINE[np.argmax(lost <= may_lose)] / 2))


def centre_and_spread(histogram: Floats, noise: float) -> tuple[float, float]:
    """Return a Gaussian response's rough mean, and how far from it most lie, in units of its bounds."""
    counts, width = _clear(histogram, noise), UNIT_EDGES[1] - UNIT_EDGES[0]
    if counts.sum() < histogram.sum() / 2 or not counts.any():
        return 0.5, 0.5
    middles = np.append(UNIT_EDGES, 1 + width) - width / 2
    centre = float(counts @ middles / counts.sum())
    return centre, 1.5 * sqrt(counts @ np.square(middles - centre) / counts.sum() + width**2 / 4)


def mean_response(glm: Glm, histogram: Floats, noise: float, people: float) -> float:
    """Return a rough mean of a binary response or a count, kept as far from its ends as the noise could put it."""
    least = min(0.5, max(noise, 0.5) / people)
    if glm.family_name.is_binomial:
        return float(np.clip((people + histogram[1] - histogram[0]) / 2 / people, least, 1 - least))
    middles = np.array([0.0, *np.sqrt(COUNT_EDGES[:-1] * COUNT_EDGES[1:]), COUNT_EDGES[-1]])
    counts = _clear(histogram, noise)
    counts[:2] = np.maximum(histogram[:2], 0.0)
    return max(float(counts @ middles / max(counts.sum(), 1.0)), least)


def mean_offset(glm: Glm, histogram: Floats, noise: float) -> float:
    """For counts, it is the logarithm of the mean exposure."""
    counts, middles = _clear(histogram, noise), np.append(OFFSET_EDGES, OFFSET_EDGES[-1] + 0.5) - 0.25
    if not counts.any():
        return 0.0
    if glm.family_name.is_binomial:
        return float(counts @ middles / counts.sum())
    return log(counts @ np.exp(middles) / counts.sum())
