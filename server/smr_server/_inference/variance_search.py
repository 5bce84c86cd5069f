"""A likelihood of coefficients and one variance parameter v: a random intercept's variance, or 1 over theta.

The coefficients take Newton's step. v takes the step that would be exact for groups of equal size, within limits, and
stops at its bound. The coefficients follow that change in v once they are near their minimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.likelihood_sums import DERIVATIVES, Derivatives
from smr_common.protocol.messages import Query, Sums
from smr_server._inference.likelihoods import Basis
from smr_server._inference.newton import TOLERANCE, Likelihood, Search, coordinates
from smr_server._results.model_fit import RoundRecord
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel

_SHRINK, _GROW = 0.02, 20.0  # The most that one step does to v plus the noise variance.

_FAR = 0.5
_LARGE = 2.0  # A variance, on the scale of a link.


def _step(at: "VarianceEvaluation", least: float, wary: bool) -> tuple[Floats, Floats, float]:
    """Return the step, the covariance of beta, and the step's length in standard errors."""
    values, vectors = np.linalg.eigh(at.hessian[:-1, :-1])
    values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(initial=1e-100))
    inverse = (vectors / values) @ vectors.T
    own, pull = inverse @ at.gradient[:-1], inverse @ at.hessian[:-1, -1]
    slope = float(at.gradient[-1] - at.hessian[:-1, -1] @ own)
    curvature = float(at.hessian[-1, -1] - at.hessian[:-1, -1] @ pull)
    # For equal groups the profile is a log(s) + b / s, with s = v + noise. This curvature reaches its minimum at once.
    scoring = curvature + 2 * slope * at.precision
    low, high = max((_SHRINK - 1) / at.precision, least - at.point[-1]), (_GROW - 1) / at.precision
    if is_large := wary and at.point[-1] > _LARGE:  # The intercept then grows with the root of v, and must follow it.
        low, high = max(low, -0.6 * at.point[-1]), min(high, 1.2 * at.point[-1])
    change = float(np.clip(-slope / scoring if scoring > 0 else -np.sign(slope) * high, low, high))
    interior = curvature > 0 and at.point[-1] + change > least
    covariance = inverse + np.outer(pull, pull) / curvature if interior else inverse
    size = np.sqrt(max(0.0, float(at.gradient[:-1] @ own)) + abs(slope * change))
    # Far from the minimum, most of the pull comes from the error in beta, and following it would overshoot.
    follows = abs(change * at.precision) < _FAR or at.gradient[:-1] @ own < 0.1
    if is_large and not follows:
        return (
            np.append(-own - pull * change * 2 / (1 + sqrt(1 + change / at.point[-1])), change),
            covariance,
            float(size),
        )
    return np.append(-own - pull * change * follows, change), covariance, float(size)


@dataclass(frozen=True)
class VarianceEvaluation:
    """Minus the log-likelihood at `point`, which is gamma and then v. A profile likelihood has no gamma."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    precision: float  # 1 / (v + noise variance), for a typical group.
    least: float = 0.0  # Of v.
    wary: bool = False  # Whether steps are limited where v is large. Released analysts replay their jobs without.

    @cached_property
    def _newton(self) -> tuple[Floats, Floats, float]:
        return _step(self, self.least, self.wary)

    @property
    def deviance(self) -> float:
        return 2 * self.value

    @property
    def estimate(self) -> Floats:
        point = self.point + self._newton[0]
        point[-1] = max(point[-1], self.least)
        return point

    @property
    def covariance(self) -> Floats:
        """Of gamma, allowing for v unless that is on its bound."""
        return self._newton[1]

    @property
    def step_size(self) -> float:
        return self._newton[2]


@dataclass
class VarianceLikelihood(Likelihood[VarianceEvaluation]):
    model: AgreedModel
    basis: Basis
    parties: Parties
    fallback: Floats  # It is approached while no point could be evaluated.
    least: float = 0.0

    def evaluate(self, number: int, point: Floats) -> Dialogue[tuple[Floats, VarianceEvaluation | None]]:
        basis = self.basis
        query = Query(self.model.plan, number, DERIVATIVES, (basis.root @ point[:-1], point[-1:]))
        sent, answers = yield from self.parties.ask(query, Sums)
        point = np.append(coordinates(basis.root, point[:-1], sent.arrays[0]), sent.arrays[1])
        if answers is None:
            return point, None
        parts = []
        for name, sums in answers.items():
            own = Derivatives(*sums.arrays)
            change = np.pad(basis.root_about(basis.starts[name].shift[:-1]), (0, 1))
            change[-1, -1] = 1.0
            parts.append(own._replace(gradient=own.gradient @ change, hessian=change.T @ own.hessian @ change))
        total = Derivatives(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))
        precision = max(1e-100, float(total.precisions[1])) / max(1e-100, float(total.precisions[0]))
        value, wary = float(total.value[0]), bool(self.model.fit.quadrature)
        return point, VarianceEvaluation(point, value, total.gradient, total.hessian, precision, self.least, wary)

    def onward(self, search: Search[VarianceEvaluation]) -> Floats:
        return search.best.estimate

    def shortened(self, best: VarianceEvaluation | None, point: Floats, found: VarianceEvaluation | None) -> Floats:
        """Return a point between the two, near where the slope is zero."""
        if best is None:
            return (point + 3 * self.fallback) / 4
        step = point - best.point
        before, after = best.gradient @ step, found.gradient @ step if found else np.inf
        share = float(np.clip(before / (before - after), 0.2, 0.6)) if before < 0 < after else 0.5
        return np.asarray(best.point + share * step)

    def has_settled(self, history: Sequence[RoundRecord]) -> bool:
        """Steps towards an infinite estimate shrink by the root of e. Once they are short, the others stand."""
        sizes = [record.step or np.inf for record in history[-3:]]
        steady = len(sizes) == 3 and all(0.55 < later / earlier < 0.66 for earlier, later in pairwise(sizes))
        return steady and sizes[-1] < 20 * TOLERANCE
