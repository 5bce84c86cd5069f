"""Data and reference fits that several tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from smr_client.disclosure.policy import Policy
from smr_common.protocol.options import make_fit
from tests.harness.in_process import Site, federate, piece_of

ROOT = Path(__file__).parent.parent
RULES = Policy().rules
R = json.loads((ROOT / "tests/data/r_reference.json").read_text())


def r_data():
    return pd.read_csv(ROOT / "tests/data/r_reference.csv")


def patients(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(55, 12, rows).round(2),
            "dose": rng.gamma(4, 0.5, rows).round(4),
            "arm": rng.choice(["control", "high", "low"], rows),
        }
    )
    eta = 0.03 * (frame.age - 55) - 0.3 * frame.dose + 0.5 * (frame.arm == "high")
    return frame.assign(
        event=rng.binomial(1, 1 / (1 + np.exp(-eta))),
        visits=rng.poisson(np.exp(eta + 1)),
        score=eta + rng.normal(size=rows),
    )


def write_site(folder, frame, name="data.csv"):
    folder.mkdir(parents=True, exist_ok=True)
    frame.to_csv(folder / name, index=False)
    return folder


def sites_of(frames, formula, rules=RULES, **options):
    fit = make_fit(formula, **options)
    named = frames if isinstance(frames, dict) else {f"s{number}": frame for number, frame in enumerate(frames)}
    return fit, [Site(name, fit, [piece_of(frame)], rules) for name, frame in named.items()]


def fit_in_process(frames, formula, rules=RULES, **options):
    return federate(*sites_of(frames, formula, rules, **options))


def thirds(frame):
    return [frame.iloc[start::3] for start in range(3)]


def column(result, name):
    return np.array([row[name] for row in result["coefficients"]], dtype=float)


def pooled(formula, frame, family, **options):
    return sm.GLM.from_formula(formula, frame, family=family, **options).fit(tol=1e-13, maxiter=300)


def assert_matches(result, reference):
    """Compare with statsmodels, whose term `arm[T.low]` is R's `armlow`."""
    names = [
        name.replace("[T.", "").replace("]", "").replace("Intercept", "(Intercept)") for name in reference.params.index
    ]
    table = pd.DataFrame(result["coefficients"]).set_index("term")
    assert sorted(table.index) == sorted(names)
    assert np.abs((table.estimate[names].to_numpy() - reference.params) / reference.bse).max() < 1e-3
    assert table.std_error[names].to_numpy() == pytest.approx(reference.bse.to_numpy(), rel=1e-3)
    assert result["deviance"] == pytest.approx(reference.deviance, rel=1e-6)
    assert result["rows"] == reference.nobs
