"""The methods that the paper compares with. They share no code with the product. X is (p, rows)."""

import numpy as np
from scipy.special import expit
from sklearn.linear_model import SGDClassifier

from smr_common.arrays import Floats

SUBSAMPLE = 20_000
_CHUNK = 2**14


def _weights(link: str, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
    if link == "cloglog":
        hazard = np.exp(np.minimum(eta, 6.0))
        ratio = hazard / -np.expm1(-hazard)
        return ratio * hazard * np.exp(-hazard), (y + np.expm1(-hazard)) * ratio
    mu = eta if link == "identity" else np.exp(eta) if link == "log" else expit(eta)
    return np.ones_like(mu) if link == "identity" else mu if link == "log" else mu * (1 - mu), y - mu


def full_data(
    link: str, x: Floats, y: Floats, start: Floats | None = None, prior: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the maximum likelihood estimate and its standard errors, by plain Fisher scoring."""
    beta = np.zeros(len(x)) if start is None else start
    for _ in range(100):
        information, score, pearson = np.zeros((len(x), len(x))), np.zeros(len(x)), 0.0
        for rows in (slice(begin, begin + _CHUNK) for begin in range(0, len(y), _CHUNK)):
            w, r = _weights(link, beta @ x[:, rows], y[rows])
            w, r = (w, r) if prior is None else (w * prior[rows], r * prior[rows])
            information += (x[:, rows] * w) @ x[:, rows].T
            score += x[:, rows] @ r
            pearson += float(r @ r)
        covariance = np.linalg.inv(information)
        step = covariance @ score
        beta = beta + step
        errors = np.sqrt(np.diag(covariance) * (pearson / (len(y) - len(x)) if link == "identity" else 1))
        if np.abs(step / errors).max() < 1e-6:
            return beta, errors
    raise RuntimeError("The full-data fit did not converge.")


def divide_and_conquer(x: Floats, y: Floats, size: int = 1_000) -> Floats:
    """Lin and Xi's estimate: logistic fits to random blocks, averaged by their information. Rows are iid."""
    total, weighted = np.zeros((len(x), len(x))), np.zeros(len(x))
    for begin in range(0, len(y) - size + 1, 20 * size):
        stop = min(begin + 20 * size, len(y) - len(y) % size)
        blocks, outcomes = (
            x[:, begin:stop].reshape(len(x), -1, size).transpose(1, 0, 2),
            y[begin:stop].reshape(-1, size),
        )
        betas = np.zeros((len(blocks), 1, len(x)))
        for _ in range(30):
            w, r = _weights("logit", (betas @ blocks)[:, 0], outcomes)
            information = (blocks * w[:, None]) @ blocks.transpose(0, 2, 1)
            steps = np.linalg.solve(information, blocks @ r[:, :, None]).transpose(0, 2, 1)
            betas += steps
            if np.abs(steps).max() < 1e-4:
                break
        total += information.sum(axis=0)
        weighted += (betas @ information).sum(axis=0)[0]
    return np.asarray(np.linalg.solve(total, weighted))


def simple_random(x: Floats, y: Floats, size: int, rng: np.random.Generator) -> Floats:
    rows = rng.choice(len(y), size, replace=False)
    return full_data("logit", x[:, rows], y[rows])[0]


def a_optimal(x: Floats, y: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Wang, Zhu and Ma's two steps: a balanced pilot, then draws in proportion to |y - mu| |inv(M) x|."""
    chances = np.where(y == 1, 0.5 / y.sum(), 0.5 / (len(y) - y.sum()))
    pilot = rng.choice(len(y), max(size // 10, 200), p=chances)
    pilot_weights = 1 / chances[pilot]
    beta = full_data("logit", x[:, pilot], y[pilot], prior=pilot_weights / pilot_weights.mean())[0]
    w, r = _weights("logit", beta @ x, y)
    inverse = np.linalg.inv((x[:, pilot] * (w[pilot] * pilot_weights)) @ x[:, pilot].T)
    chances = np.abs(r) * np.linalg.norm(inverse @ x, axis=0)
    chances /= chances.sum()
    second = rng.choice(len(y), size - len(pilot), p=chances)
    rows, weights = np.append(pilot, second), np.append(pilot_weights, 1 / chances[second])
    return full_data("logit", x[:, rows], y[rows], beta, weights / weights.mean())[0]


def iboss(x: Floats, y: Floats, size: int = SUBSAMPLE) -> Floats:
    """Wang, Yang and Stufken: least squares on the rows at both extremes of each covariate in turn."""
    each = size // (2 * (len(x) - 1))
    free = np.ones(len(y), dtype=bool)
    for column in x[1:]:
        rows = np.flatnonzero(free)
        order = np.argpartition(column[rows], (each, len(rows) - each))
        free[rows[order[:each]]] = free[rows[order[-each:]]] = False
    return np.asarray(np.linalg.lstsq(x[:, ~free].T, y[~free])[0])


def stochastic_gradient(x: Floats, y: Floats) -> Floats:
    """One pass, with a rate of t^(-1/2) / 2 and no averaging."""
    model = SGDClassifier(loss="log_loss", penalty=None, learning_rate="invscaling", eta0=0.5, shuffle=False)
    model.partial_fit(np.ascontiguousarray(x[1:].T), y, classes=[0.0, 1.0])
    return np.append(model.intercept_, model.coef_)
