"""Seeded synthetic data: the covariate distributions of Li and Yang, and flights for their airline design."""

import numpy as np

from smr_common.arrays import Floats

DISTRIBUTIONS = ("mzNormal", "nzNormal", "ueNormal", "mixNormal", "T3", "EXP", "BETA")
AIRLINE_FORMULA = "late ~ factor(quarter) + factor(weekday) + factor(block) + distance"
# The paper's oracle: intercept, quarters 2-4, weekdays 2-7, departure blocks 2-4, distance.
_QUARTERS, _BLOCKS = (0.07083, 0.03215, -0.1396), (0.4229, 1.019, 1.230)
_WEEKDAYS = (-0.1251, -0.1178, 0.04755, 0.04443, -0.2268, -0.1022)
ORACLE = np.array([-2.322, *_QUARTERS, *_WEEKDAYS, *_BLOCKS, 7.955e-5])
INFLATED_ORACLE = np.append(ORACLE[:-1], 10 * ORACLE[-1])


def covariates(name: str, rows: int, rng: np.random.Generator, d: int = 7) -> Floats:
    """Return (d, rows)."""
    if name == "EXP":
        return rng.exponential(0.5, (d, rows))
    if name == "BETA":
        return np.sin(rng.uniform(0, np.pi / 2, (d, rows))) ** 2  # Beta(1/2, 1/2)
    variances = np.arange(1.0, d + 1) ** 2 if name == "ueNormal" else np.ones(d)
    x = rng.standard_normal((d, rows))
    x *= np.sqrt(variances - 0.5)[:, None]
    x += np.sqrt(0.5) * rng.standard_normal(rows)  # Every covariance is 0.5.
    if name == "T3":
        x /= 10 * np.sqrt(rng.chisquare(3, rows) / 3)
    elif name == "nzNormal":
        x += 1.5
    elif name == "mixNormal":
        x += rng.choice([-1.0, 1.0], rows)
    return x


def respond(link: str, eta: Floats, rng: np.random.Generator) -> Floats:
    if link == "identity":
        return eta + rng.standard_normal(len(eta))
    if link == "log":
        return rng.poisson(np.exp(eta)).astype(np.float64)
    chance = 1 / (1 + np.exp(-eta)) if link == "logit" else -np.expm1(-np.exp(eta))
    return (rng.random(len(eta)) < chance).astype(np.float64)


def logistic_table(rows: int, rng: np.random.Generator, d: int = 7) -> dict[str, Floats]:
    """mzNormal with the paper's slopes of 0.5, scaled so that eta has the same spread for any d."""
    x = covariates("mzNormal", rows, rng, d)
    slope = 0.5 * np.sqrt(56 / (d * (d + 1)))
    return {f"x{j + 1}": column for j, column in enumerate(x)} | {"y": respond("logit", slope * x.sum(axis=0), rng)}


def main_effects(d: int) -> str:
    return "y ~ " + " + ".join(f"x{j + 1}" for j in range(d))


def flights(month: int, rows: int, beta: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """One month's file, counting from October 1987. As in the real data, few flights leave before six."""
    quarter = (month + 9) % 12 // 3
    weekday = rng.integers(0, 7, rows)
    block = rng.choice(4, rows, p=[0.02, 0.38, 0.38, 0.22])
    distance = np.clip(np.round(rng.lognormal(6.35, 0.75, rows)), 8, 4983)
    quarters, weekdays, blocks = (np.append(0.0, beta[span]) for span in (slice(1, 4), slice(4, 10), slice(10, 13)))
    eta = beta[0] + quarters[quarter] + weekdays[weekday] + blocks[block] + beta[13] * distance
    columns = {"quarter": np.full(rows, quarter + 1.0), "weekday": weekday + 1.0, "block": block + 1.0}
    return columns | {"distance": distance, "late": respond("logit", eta, rng)}
