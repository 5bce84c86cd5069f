"""A linear mixed model by REML gives what statsmodels gives on the pooled rows."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import smr_server
from grouped_rows import FRAMES, ROWS, assert_as_in_r, balanced, fitted, parties_of
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from smr_server._analyst.verification import verify_transcript
from smr_server._outputs.comparison import compare
from support import column
from tests.harness.in_process import NO_RULES, federate, run_job

GROUPS = ROWS.site + "/" + ROWS.g.astype(str)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("terms", "group"), [("a + x + year", "g"), ("x", "site()"), ("0 + x + time", "g")])
def test_a_fit_matches_statsmodels_alone_and_in_a_pool(terms, group):
    model = sm.MixedLM.from_formula(f"y ~ {terms}", ROWS, groups=GROUPS if group == "g" else ROWS.site)
    reference = model.fit(reml=True, method="bfgs", gtol=1e-7)
    x, variance = model.exog, reference.cov_re.iloc[0, 0]
    # lme4's errors take the variances as known, and those of statsmodels do not.
    whole = reference.scale * np.eye(len(x)) + variance * (model.groups[:, None] == model.groups)
    expected = {
        "estimate": reference.fe_params.to_numpy(),
        "std_error": sm.GLS(model.endog, x, whole).fit().normalized_cov_params.diagonal() ** 0.5,
        "deviance": -2 * reference.llf,
        "aic": -2 * reference.llf + 2 * (x.shape[1] + 2),
    }
    for in_pool in (False, True):
        result = fitted(FRAMES, f"y ~ {terms} + (1 | {group})", in_pool, reml=True)
        assert_as_in_r(result, expected, 2e-3)
        found = result["random_effects"][0]["sd"], result["dispersion"]
        assert found == pytest.approx((variance**0.5, reference.scale), rel=1e-3)


def test_weights_an_offset_and_an_aliased_term_give_the_criterion_of_the_whole_covariance():
    x, y = sm.add_constant(ROWS[["x", "year"]].to_numpy()), (ROWS.y - ROWS.time).to_numpy()
    same, df = GROUPS.to_numpy()[:, None] == GROUPS.to_numpy(), len(y) - 3

    def criterion(ratio):
        whole = np.diag(1 / ROWS.w) + ratio * same
        weighted = np.linalg.solve(whole, np.column_stack([x, y]))
        information = x.T @ weighted[:, :-1]
        beta = np.linalg.solve(information, x.T @ weighted[:, -1])
        determinants = np.linalg.slogdet(whole)[1] + np.linalg.slogdet(information)[1]
        return determinants + df * (1 + np.log(2 * np.pi * (y - x @ beta) @ weighted[:, -1] / df))

    best = optimize.minimize_scalar(criterion, bounds=(0, 2))
    result = fitted(FRAMES, "y ~ x + I(2 * x) + year + offset(time) + (1 | g)", weights="w", reml=True)
    assert (result["deviance"], result["aic"]) == pytest.approx((best.fun, best.fun + 10), rel=1e-8)
    assert result["random_effects"][0]["sd"] ** 2 / result["dispersion"] == pytest.approx(best.x, rel=1e-3)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([2, 3, 30]), st.sampled_from([0, 1, 300]), st.sampled_from([1e-6, 1e6]))
def test_equal_groups_give_the_analysis_of_variance(seed, groups, spread, scale):
    rng = np.random.default_rng(seed)
    y = scale * (1e3 + spread * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 6)))
    result = fitted([balanced(groups, 6, seed).assign(y=y.ravel())], "y ~ (1 | g)", rules=NO_RULES, reml=True)
    between = max(0.0, y.mean(axis=1).var(ddof=1) - y.var(axis=1, ddof=1).mean() / 6)
    assert result["random_effects"][0]["sd"] ** 2 == pytest.approx(between, rel=1e-3, abs=1e-4 * scale**2)
    error = y.mean(axis=1).std(ddof=1) / groups**0.5 if between else y.std(ddof=1) / y.size**0.5
    assert column(result, "std_error") == pytest.approx([error], rel=2e-3)


def test_a_site_sends_the_same_kinds_of_sums_and_only_a_fit_by_reml_is_marked():
    sent, marks = [], []
    for reml in (False, True):
        fit, (site,) = parties_of([FRAMES["s0"]], "y ~ x + (1 | g)", reml=reml)
        marks.append((fit.revision, federate(fit, [site]).get("reml", "absent")))
        sent.append({(q.subject, *map(np.shape, a.arrays)) for q, a in site.answers if hasattr(q, "subject")})
    assert sent[0] == sent[1] != set()
    assert marks == [(2, "absent"), (3, True)]


@pytest.mark.parametrize("in_pool", [False, True])
def test_terms_that_leave_nothing_to_the_groups_are_refused(in_pool):
    with pytest.raises(SmrError, match=r"already give each group of `site\(\)` its own mean"):
        fitted(FRAMES, "y ~ x + site() + (1 | site())", in_pool, reml=True)


@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x", "gaussian"), ("y ~ (1 | g)", "poisson"), ("Surv(t, y) ~ x", "cox")]
)
def test_any_other_model_is_refused(formula, family):
    with pytest.raises(SmrError, match="--reml needs a linear mixed model"):
        make_fit(formula, family=family, reml=True)


def test_only_fits_by_reml_with_the_same_fixed_effects_compare():
    def model(formula, reml=True):
        fit, sites = parties_of(FRAMES, formula, reml=reml)
        return fit, run_job(fit, sites)

    one, by_site = model("y ~ x + a + (1 | g)"), model("y ~ a + x + (1 | site())")
    found = compare(one, by_site)
    assert (found.test, found.aic_difference) == (None, by_site[1].aic - one[1].aic)
    with pytest.raises(SmrError, match="different fixed effects"):
        compare(one, model("y ~ x + (1 | g)"))
    with pytest.raises(SmrError, match="Only one job has --reml"):
        compare(one, model("y ~ x + a", reml=False))


def test_the_flag_gives_a_fit_that_says_reml_and_verifies(clinics, tmp_path):
    page = tmp_path / "report.html"
    done = clinics.server("fit", "score ~ age + (1 | site())", "--reml", "--json", "--report", page)
    with smr_server.connect(clinics.home) as federation:
        result = federation.result(json.loads(done.stdout)["job"])
    assert verify_transcript(result._transcript.envelopes, None).result.reml is True
    for text in (result.summary(), page.read_text()):
        assert "Restricted maximum likelihood (REML)" in text and "REML criterion" in text
        assert "too small on average" not in text
