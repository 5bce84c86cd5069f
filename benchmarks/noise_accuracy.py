"""How near `fit --epsilon 1` comes to the pooled fit, and how often its intervals cover the truth.

Two sites, 8 coefficients, new rows in every run, and OpenDP's own noise. It runs in one process.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm

from smr_common.arrays import Floats
from smr_common.protocol.options import make_fit
from smr_server._results.model_fit import ModelFit
from tests.harness.in_process import NO_RULES, Site, piece_of, run_job

FORMULA = "y ~ age + bmi + sbp + male + smoker + factor(arm, levels = c(0, 1, 2))"
BOUNDS = "age=18:100,bmi=12:60,sbp=70:250,male=0:1,smoker=0:1,y=-10:10"
SLOPES = (0.03, 0.04, 0.005, 0.3, 0.6, -0.2, 0.25)
INTERCEPTS = {"binomial": -4.5, "gaussian": -4.5, "poisson": -2.5}
RUNS = {10**4: 200, 10**5: 200, 10**6: 10}


@dataclass(frozen=True)
class Run:
    distances: Floats  # From the pooled fit, in its standard errors.
    covered: Floats
    widening: Floats  # Of the standard errors.


def one_run(family: str, rows: int, rng: np.random.Generator) -> Run:
    columns = {
        "age": rng.normal(55, 12, rows),
        "bmi": rng.lognormal(3.25, 0.17, rows),
        "sbp": rng.normal(130, 18, rows),
        "male": (rng.random(rows) < 0.5) * 1.0,
        "smoker": (rng.random(rows) < 0.2) * 1.0,
    }
    arm = rng.integers(0, 3, rows) * 1.0
    x, truth = np.column_stack([np.ones(rows), *columns.values(), arm == 1, arm == 2]), [INTERCEPTS[family], *SLOPES]
    reference = getattr(sm.families, family.capitalize())()
    mu = reference.link.inverse(x @ truth)
    y = 1.0 * (
        rng.normal(mu) if family == "gaussian" else rng.poisson(mu) if family == "poisson" else rng.binomial(1, mu)
    )
    pooled = sm.GLM(y, x, family=reference).fit(start_params=truth, wls_method="qr")

    fit, columns = make_fit(FORMULA, family=family, epsilon=1, bounds=BOUNDS), columns | {"arm": arm, "y": y}
    halves = [piece_of({name: values[half::2] for name, values in columns.items()}) for half in range(2)]
    result = run_job(fit, [Site(f"site{number}", fit, [half], NO_RULES) for number, half in enumerate(halves)])
    assert isinstance(result, ModelFit)
    estimate, error, low, high = np.array(
        [(row.estimate, row.std_error, row.conf_low, row.conf_high) for row in result.coefficients]
    ).T
    return Run((estimate - pooled.params) / pooled.bse, (low <= truth) & (truth <= high), error / pooled.bse)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=list(INTERCEPTS), choices=list(INTERCEPTS))
    parser.add_argument("--rows", nargs="+", type=int, default=list(RUNS))
    parser.add_argument("--runs", type=int, help="Default: 200, or 10 at a million rows.")
    options = parser.parse_args()
    print("| Family | Rows | Runs | Distance (RMS) | Coverage | Least and most, by coefficient | Standard errors |")
    print("| --- " * 7 + "|")
    for family in options.families:
        for rows in options.rows:
            rng = np.random.default_rng(rows)
            runs = [one_run(family, rows, rng) for _ in range(options.runs or RUNS.get(rows, 200))]
            distance = np.sqrt(np.mean(np.square([run.distances for run in runs])))
            coverage, widening = np.mean([run.covered for run in runs], axis=0), np.median([r.widening for r in runs])
            print(
                f"| {family} | {rows:,} | {len(runs)} | {distance:.2f} | {coverage.mean():.1%} | "
                f"{coverage.min():.1%}, {coverage.max():.1%} | {widening:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
