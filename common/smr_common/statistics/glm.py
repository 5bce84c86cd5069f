"""A family with a link: the working weights and score weights of rows at a given `eta`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.choices import FamilyName, LinkName
from smr_common.statistics import families
from smr_common.statistics.links import LINKS

_FAMILIES: dict[FamilyName, families.Family] = {
    FamilyName.GAUSSIAN: families.Gaussian(),
    FamilyName.BINOMIAL: families.Binomial(),
    FamilyName.POISSON: families.Poisson(),
    FamilyName.GAMMA: families.Gamma(),
    FamilyName.INVERSE_GAUSSIAN: families.InverseGaussian(),
    FamilyName.QUASIBINOMIAL: families.QuasiBinomial(),
    FamilyName.QUASIPOISSON: families.QuasiPoisson(),
}


_ROUNDING = 2e-13
_MANY_ROWS = 2**12  # Among so many, what a few rows hold together is no worse a bound than what one does.


@dataclass(frozen=True)
class ResponseSums:
    weight: float
    mean: float
    deviance: float
    likelihood_constant: float


@dataclass(frozen=True)
class Glm:
    family_name: FamilyName
    link_name: LinkName
    theta: float = 0.0

    @cached_property
    def family(self) -> families.Family:
        return _FAMILIES.get(self.family_name) or families.NegativeBinomial(self.theta)

    def mean(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return mu = G(eta) and G'(eta)."""
        link = LINKS[self.link_name]
        return link.inverse(link.clip(eta))

    def link(self, mu: float) -> float:
        """Return g(mu), with `mu` first moved just inside the range that the family and link allow."""
        positive = self.family.low == 0 or self.link_name is LinkName.LOG
        if (positive and mu <= 0) or (self.link_name is LinkName.INVERSE and mu == 0):
            mu = 1e-6
        if mu >= self.family.high:
            mu = self.family.high - 1e-6
        with np.errstate(all="ignore"):
            return float(LINKS[self.link_name].eta(np.array([mu]))[0])

    def valid(self, mu: Floats) -> Bools:
        return (mu > self.family.low) & (mu < self.family.high)

    def all_valid(self, mu: Floats) -> bool:
        return bool(mu.min() > self.family.low and mu.max() < min(self.family.high, self.ceiling))

    @property
    def ceiling(self) -> float:
        """The log link holds means still from here on. A sum of such would be a count, plus what any other row adds."""
        return 7e86 if self.link_name is LinkName.LOG else np.inf

    def weights(self, eta: Floats, y: Floats, prior: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Return mu, the working weight w = G'^2 / V and the score weight r = (y - mu) G' / V.

        G' / V is the paper's nu. Both weights include the prior weight.
        """
        mu, slope = self.mean(eta)
        if self.link_name is LinkName.LOGIT:  # nu is 1.
            w, r = slope, y - mu
        else:
            nu = slope / self.family.variance(mu)
            w, r = slope * nu, (y - mu) * nu
        return (mu, w, r) if prior is None else (mu, w * prior, r * prior)

    def weights_of_rows(self, eta: Floats, y: Floats, prior: Floats | None) -> tuple[Floats, Floats, Floats]:
        """As `weights`, but residuals that are all just rounding error are zero. One would dominate by chance."""
        mu, w, r = self.weights(eta, y, prior)
        if self.family.estimates_dispersion and all(
            np.abs(y[:end] - mu[:end]).max(initial=0.0) <= share * np.abs(y[:end]).max(initial=1e-3)
            for end, share in ((64, 1e-6), (None, _ROUNDING))  # The first is only quicker.
        ):
            return y, w, np.zeros_like(r)
        return mu, w, r

    def nu(self, eta: Floats) -> Floats:
        mu, slope = self.mean(eta)
        return slope / self.family.variance(mu)

    def deviances(
        self, y: Floats, mu: Floats, prior: Floats | None, at: tuple[Floats, Floats] | None = None, *, in_batches: bool
    ) -> Floats:
        """Return each row's part of the deviance. With `in_batches`, a few rows may share an entry.

        `at` is eta and r. Where the link holds mu still, the deviance goes on along its tangent, as the score does.
        """
        clipped = at and LINKS[self.link_name].clip(at[0])
        is_held = at is not None and clipped is not at[0]
        if in_batches and prior is None and len(y) >= _MANY_ROWS and not is_held:
            return self.family.batched_deviance(y, mu)
        terms = self.family.unit_deviance(y, mu) * (1.0 if prior is None else prior)
        return terms + 2 * at[1] * (clipped - at[0]) if at and clipped is not None and is_held else terms

    def deviance_about(self, sums: ResponseSums, mu: float) -> float:
        """Return the deviance of a constant mean. It splits exactly, as a sum of squares does."""
        if mu == sums.mean:
            return sums.deviance
        return sums.deviance + sums.weight * float(self.family.unit_deviance(np.array([sums.mean]), np.array([mu]))[0])

    def pool(self, parts: Sequence[ResponseSums]) -> ResponseSums:
        weight = sum(part.weight for part in parts)
        mean = sum(part.weight * part.mean for part in parts) / weight
        deviance = sum(self.deviance_about(part, mean) for part in parts)
        return ResponseSums(weight, mean, deviance, sum(part.likelihood_constant for part in parts))
