import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from smr_common.errors import SmrError
from support import assert_matches, fit_in_process, pooled, thirds


def risks(slope, intercept, seed=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=1500), "g": rng.choice(["a", "b", "c"], 1500)})
    return frame.assign(y=rng.binomial(1, 1 / (1 + np.exp(-intercept - slope * frame.x))))


def complaint(frame, formula, link):
    try:
        return " ".join(fit_in_process(thirds(frame), formula, family="binomial", link=link)["warnings"])
    except SmrError as error:
        return error.message.splitlines()[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("link", "remedy"), [("log", "poisson --robust"), ("identity", "gaussian --robust")])
def test_a_risk_that_reaches_one_is_named_as_the_cause(link, remedy, seed):
    steep = risks(2, 0.5, seed)
    certain = steep.assign(y=steep.y | (steep.g == "c"))
    for said in (complaint(steep, "y ~ x", link), complaint(certain, "y ~ g", link)):
        assert "boundary" in said
        assert remedy in said


def test_the_remedy_works():
    frame = risks(2, 0.5)
    result = fit_in_process(thirds(frame), "y ~ x", family="poisson", robust="HC0")
    assert_matches(result, pooled("y ~ x", frame, sm.families.Poisson()).model.fit(cov_type="HC0", tol=1e-13))


def test_an_estimate_inside_the_range_gets_no_such_warning():
    assert "boundary" not in complaint(risks(0.3, -1.5), "y ~ x + g", "log")
