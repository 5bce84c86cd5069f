"""Clustered errors match R's sandwich, and an estimated theta MASS's glm.nb."""

import numpy as np
import pytest
import statsmodels.api as sm

from grouped_rows import EXPECTED, FRAMES, ROWS, assert_as_in_r, fitted, title
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from support import column, pooled
from tests.harness.in_process import NO_RULES


@pytest.mark.parametrize("in_pool", [False, True])
@pytest.mark.parametrize("case", EXPECTED["clustered"] + EXPECTED["theta"], ids=title)
def test_a_fit_matches_r(case, in_pool):
    result = fitted(FRAMES, case["formula"], in_pool, **case["options"])
    assert_as_in_r(result, case)
    assert result.get("theta_std_error", 0) == pytest.approx(case.get("theta_std_error", 0), rel=1e-3)
    assert result.get("clusters") == {"g": 90, "site()": 5}.get(case["options"].get("cluster"))
    assert any(w.startswith("Only 5 clusters") for w in result["warnings"]) == (result.get("clusters") == 5)


def test_clusters_of_one_row_give_the_robust_errors_and_a_missing_label_drops_its_row():
    rows = ROWS.assign(g=np.where(np.arange(len(ROWS)) < 10, np.nan, np.arange(len(ROWS))))
    result = fitted([rows], "count ~ x", family="negative-binomial", theta=2, cluster="g")
    family, n = sm.families.NegativeBinomial(alpha=0.5), len(rows) - 10
    plain = pooled("count ~ x", rows[10:], family)
    scores = plain.model.score_obs(plain.params)
    covariance = plain.cov_params() @ (scores.T @ scores) @ plain.cov_params().to_numpy() * n / (n - 1)
    assert (result["clusters"], result["rows"]) == (n, n)
    assert column(result, "std_error") == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)


def test_one_cluster_is_an_error():
    with pytest.raises(SmrError, match="makes one cluster"):
        fitted([ROWS], "y ~ x", cluster="site()")


def test_counts_with_no_excess_variance_give_the_poisson_fit_and_a_warning():
    result = fitted(FRAMES, "w ~ x", family="negative-binomial")
    reference = pooled("w ~ x", ROWS, sm.families.Poisson())
    assert result["warnings"][0].startswith("Theta runs towards infinity")
    assert (result["converged"], result["theta"] > 1e5, result["theta_std_error"]) == (True, True, None)
    assert column(result, "std_error") == pytest.approx(reference.bse.to_numpy(), rel=1e-4)


@pytest.mark.parametrize(("mean", "theta"), [(0.1, 1), (300, 0.15), (1e6, 3000)])
def test_theta_maximises_the_likelihood_whatever_the_counts(mean, theta):
    from scipy import optimize, stats

    y = np.random.default_rng(5).negative_binomial(theta, theta / (theta + mean), 2000)
    result = fitted([ROWS.sample(2000, replace=True).assign(y=y)], "y ~ 1", rules=NO_RULES, family="negative-binomial")
    best = optimize.minimize_scalar(
        lambda t: -stats.nbinom.logpmf(y, np.exp(t), 1 / (1 + y.mean() / np.exp(t))).sum(), np.log([theta / 2, theta])
    )
    assert (result["theta"], result["aic"]) == pytest.approx((np.exp(best.x), 2 * best.fun + 4), rel=1e-3)
    assert result["rounds"] <= 12


def test_only_a_job_that_uses_these_needs_an_upgraded_site():
    assert make_fit("y ~ x", family="negative-binomial", theta=2).revision == 1
    later = make_fit("y ~ x", family="negative-binomial"), make_fit("y ~ x", cluster="g"), make_fit("y ~ (1 | g)")
    assert {fit.revision for fit in later} == {2}
