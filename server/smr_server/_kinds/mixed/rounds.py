"""A random intercept at the aggregator: Newton's method on the likelihood that the parties' sums add up to."""

from dataclasses import dataclass, field
from math import log, pi

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CROSS_PRODUCTS, CrossProducts
from smr_common.protocol.messages import Query, Sums
from smr_common.refusals import Code
from smr_server._inference.likelihoods import Basis, first_round
from smr_server._inference.newton import minimise
from smr_server._inference.variance_search import VarianceEvaluation, VarianceLikelihood
from smr_server._kinds.glm.surrogate import out_of_domain
from smr_server._kinds.mixed.inference import Solution, mixed_fit
from smr_server._kinds.mixed.result import MixedFit
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel, agree_on_model

_FIRST_VARIANCE = 0.5
_LEAST_LEFT = 1e-9  # The share of the groups' information that the terms must leave, for REML.


def run(fit: Fit, parties: Parties) -> Dialogue[MixedFit]:
    model = yield from agree_on_model(fit, parties)
    rounds = range(2, (fit.planned_rounds or model.most_rounds) + 1)
    if not rounds:
        raise SmrError(Code.MAX_ROUNDS, "A site allows one round a job, and a mixed model needs several. Ask for more.")
    basis = yield from first_round(model, parties)
    _require_identified(model, round(basis.total("groups")))
    solve = _linear if fit.family is FamilyName.GAUSSIAN else _laplace
    return mixed_fit(model, parties, basis, (yield from solve(model, basis, parties, rounds)))


def _require_identified(model: AgreedModel, groups: int) -> None:
    name = spell(model.fit.formula.groups[0])
    if groups < 2:
        raise SmrError("levels", f"`{name}` makes one group, which gives no variance. Leave out (1 | {name}).")
    if groups >= model.rows and model.fit.family is FamilyName.GAUSSIAN:
        raise SmrError(
            "levels", f"Each group of `{name}` has one row, so its effect is the residual. Leave out (1 | {name})."
        )


def _laplace(model: AgreedModel, basis: Basis, parties: Parties, rounds: range) -> Dialogue[Solution]:
    start, flat = (np.append(gamma, _FIRST_VARIANCE) for gamma in (basis.least_squares(), basis.flat()))
    search = yield from minimise(
        VarianceLikelihood(model, basis, parties, flat), start, rounds, not model.fit.planned_rounds
    )
    if search is None:
        raise out_of_domain()
    root, gamma = basis.root, search.best.estimate[:-1]
    step = root @ (gamma - search.best.point[:-1])
    return Solution(
        search, root @ gamma, root @ search.best.covariance @ root.T, step, float(search.best.estimate[-1]), None
    )


def _residual_rows(model: AgreedModel, basis: Basis) -> int:
    """Return the divisor of the residual sum of squares."""
    return model.rows - model.fit.reml * int(basis.estimable.sum())


def _restriction(basis: Basis, products: Floats, inverse: Floats) -> Floats:
    """Return what REML adds to the deviance, log det(X' V^-1 X), with its two derivatives."""
    root = basis.centred_root
    first, second = inverse @ root.T @ products[1:, :-1, :-1] @ root
    value = -np.linalg.slogdet(inverse)[1] - 2 * np.log(np.diag(root[basis.estimable])).sum()  # It is triangular.
    return np.array([value, np.trace(first), np.trace(second) - np.trace(first @ first)])


@dataclass
class _Profile(VarianceLikelihood):
    """beta and the residual variance have closed forms, so the search is for the ratio of the variances alone."""

    fits: dict[float, tuple[Floats, Floats, Floats, Floats]] = field(default_factory=dict)

    def evaluate(self, number: int, point: Floats) -> Dialogue[tuple[Floats, VarianceEvaluation | None]]:
        basis, n, root = self.basis, _residual_rows(self.model, self.basis), self.basis.centred_root
        sent, answers = yield from self.parties.ask(
            Query(self.model.plan, number, CROSS_PRODUCTS, (np.zeros(0), point)), Sums
        )
        point = sent.arrays[1]
        if answers is None:
            return point, None
        parts = {name: CrossProducts(*sums.arrays) for name, sums in answers.items()}
        products = basis.pooled({name: part.products for name, part in parts.items()})
        log_determinant = np.sum([part.log_determinant for part in parts.values()], axis=0)
        inverse: Floats = np.asarray(np.linalg.pinv(root.T @ products[0, :-1, :-1] @ root, 1e-15, hermitian=True))
        gamma = inverse @ (products[0, :-1, -1] @ root)
        residual = np.append(-root @ gamma, 1.0)
        pull, squares = (products[1] @ residual)[:-1] @ root, products @ residual @ residual
        if not squares[0] > 1e-13 * basis.gram[-1, -1]:
            raise SmrError(
                "singular", "The terms and the groups fit the response exactly. It must vary within the groups."
            )
        self.fits[float(point[0])] = gamma, -inverse @ pull, inverse, squares
        slope, curve = squares[1] / squares[0], (squares[2] - 2 * pull @ inverse @ pull) / squares[0]
        precision = float(-log_determinant[2] / log_determinant[1])
        if self.model.fit.reml:
            restricted = log_determinant + _restriction(basis, products, inverse)
            if not restricted[1] > _LEAST_LEFT * log_determinant[1]:
                name = spell(self.model.fit.formula.groups[0])
                raise SmrError(
                    "singular",
                    f"The terms already give each group of `{name}` its own mean, so REML cannot estimate their "
                    f"variance. Leave out those terms, or (1 | {name}).",
                )
            log_determinant = restricted
        value = n * (log(2 * pi * squares[0] / n) + 1) + log_determinant[0]
        gradient, hessian = n * slope + log_determinant[1], n * (curve - slope**2) + log_determinant[2]
        return point, VarianceEvaluation(
            point, value / 2, np.array([gradient / 2]), np.array([[hessian / 2]]), precision
        )


def _linear(model: AgreedModel, basis: Basis, parties: Parties, rounds: range) -> Dialogue[Solution]:
    # A group's effect is as large as its mean's error.
    start = np.array([basis.total("groups") / basis.total("weight")])
    profile = _Profile(model, basis, parties, 0 * start)
    search = yield from minimise(profile, start, rounds, not model.fit.planned_rounds)
    if search is None:
        raise SmrError(Code.NOT_FINITE, "A site's sums overflowed. Rescale the columns.")
    ratio = float(search.best.estimate[0] if search.converged else search.best.point[0])
    change = ratio - search.best.point[0]
    gamma, gamma_slope, inverse, squares = profile.fits[float(search.best.point[0])]
    scale = float(squares[0] + change * squares[1]) / _residual_rows(model, basis)
    beta = basis.root @ (gamma + change * gamma_slope)
    beta[0] += basis.centre[-1]
    return Solution(search, beta, scale * basis.root @ inverse @ basis.root.T, 0 * beta, ratio * scale, scale)
