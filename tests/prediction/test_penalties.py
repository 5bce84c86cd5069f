"""Penalised GLMs, against glmnet on the pooled rows."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from describing import parties_of
from reported import ROWS, SITES, figures, fitted
from smr_common.errors import SmrError
from smr_common.protocol.messages import Description, Summary
from smr_common.protocol.options import make_fit
from smr_server._analyst.choosing import margins_of
from smr_server._inference.elastic_net import minimum
from smr_server._outputs.comparison import compare
from smr_server._outputs.contrast import contrast_of
from support import ROOT
from tests.harness.in_process import run_job

R = json.loads((ROOT / "tests/prediction/reference.json").read_text())
TERMS = "age + sex + factor(stage) + arm + treated + w + entry"
MODELS = {
    "lasso": ("event", "", {"family": "binomial", "penalty": 0.02}),
    "ridge": ("event", "", {"family": "binomial", "penalty": 0.1, "l1_ratio": 0}),
    "weighted": ("event", "", {"family": "binomial", "penalty": 0.02, "l1_ratio": 0.3, "weights": "w"}),
    "trials": ("cbind(visits, stage)", "", {"family": "binomial", "penalty": 0.01}),
    "probit": ("event", "", {"family": "binomial", "link": "probit", "penalty": 0.02, "l1_ratio": 0.5}),
    "linear": ("score", "", {"penalty": 0.08, "l1_ratio": 0.4}),
    "linear_offset": ("score", "+ offset(years)", {"penalty": 0.3, "l1_ratio": 0, "weights": "w"}),
    "offset": ("visits", "+ offset(log(years))", {"family": "poisson", "penalty": 0.1, "l1_ratio": 0.8}),
    "gamma": ("time", "", {"family": "gamma", "link": "log", "penalty": 0.03}),
    "everything": ("event", "", {"family": "binomial", "penalty": 1}),
}
BY_BIC = {"binomial": "lasso", "offset": "offset", "linear": "linear"}


def penalised(name, pool=False, **more):
    response, offset, options = MODELS[name]
    return fitted(f"{response} ~ {TERMS} {offset}", pool=pool, **options | more)[1]


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_coefficients_equal_glmnets_and_have_the_same_zeros(name, pool):
    result, expected = penalised(name, pool), np.array(R["penalised"][name])
    found = np.array(figures(result.coefficients, "estimate"))
    assert result.converged and result.rounds <= 10
    assert found == pytest.approx(expected, rel=2e-4, abs=2e-6)
    assert ((found == 0) == (expected == 0)).all()


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", BY_BIC)
def test_bic_chooses_as_on_glmnets_path_within_the_default_rounds(name, pool):
    result, expected = penalised(BY_BIC[name], pool, penalty="bic", l1_ratio=1), R["bic"][name]
    assert result.converged and result.rounds <= 15
    assert result.penalty == pytest.approx(expected["penalty"], rel=1e-4)
    assert figures(result.coefficients, "estimate") == pytest.approx(expected["coefficients"], rel=1e-3, abs=1e-5)
    assert figures(result.penalty_path, "penalty") == pytest.approx(expected["penalties"], rel=1e-4)
    assert np.abs(np.array(figures(result.penalty_path, "standardised")) - expected["standardised"]).max() < 0.01


def test_no_penalty_is_the_plain_fit():
    plain = fitted(f"event ~ {TERMS}", family="binomial")[1]
    result = penalised("lasso", penalty=0)
    assert figures(result.coefficients, "estimate") == pytest.approx(figures(plain.coefficients, "estimate"), abs=1e-6)
    assert (result.deviance, result.null_deviance) == pytest.approx((plain.deviance, plain.null_deviance))


def test_it_has_no_errors_and_nothing_that_needs_them():
    fit, result = fitted("event ~ arm + age", family="binomial", penalty=0.01)
    printed = result.printed()
    assert (printed["penalty"], printed["l1_ratio"], printed["aic"], printed["wald_tests"]) == (0.01, 1, None, [])
    assert {row[key] for row in printed["coefficients"] for key in ("std_error", "p_value", "conf_low")} == {None}
    assert "Std. error" not in result.text() and "lasso, lambda 0.01" in result.text()
    for attempt in (
        lambda: contrast_of(result, {"age": 10}),
        lambda: margins_of(fit, result, "arm"),
        lambda: compare((fit, result), fitted("event ~ age", family="binomial")),
    ):
        with pytest.raises(SmrError, match="penalised fit has no"):
            attempt()


def test_a_site_sends_only_what_any_glm_does():
    fit = make_fit(f"event ~ {TERMS}", family="binomial", penalty="bic")
    run_job(fit, sites := parties_of(fit, SITES))
    assert {type(answer) for site in sites for _, answer in site.answers} == {Description, Summary}


def test_a_constant_column_gets_zero_and_repeated_ones_share_a_ridge():
    frames = [rows.assign(one=1.0, again=2 * rows.age + 1e6) for rows in SITES]
    result = fitted("score ~ one + age + again", frames, penalty=0.1, l1_ratio=0)[1]
    _, one, age, again = figures(result.coefficients, "estimate")
    assert one == 0 and age == pytest.approx(2 * again, rel=1e-6) and age > 0


def test_a_ridge_gives_finite_estimates_under_separation():
    frames = [rows.assign(event=(rows.event > 0) & (rows.arm != "low")) for rows in SITES]
    result = fitted("event ~ arm + age", frames, family="binomial", penalty=0.001, l1_ratio=0)[1]
    x = np.column_stack([ROWS.arm == "high", ROWS.arm == "low", ROWS.age])
    first, *slopes = figures(result.coefficients, "estimate")
    residuals = ((ROWS.event > 0) & (ROWS.arm != "low")) - 1 / (1 + np.exp(-first - x @ slopes))
    assert result.converged
    assert residuals @ x / len(x) == pytest.approx(0.001 * x.var(axis=0) * slopes, abs=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0.0, 0.3, 3.0]))
def test_the_solver_meets_the_conditions_of_a_minimum(seed, p, strength):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, p)) + 3 * rng.normal(size=(30, 1))
    x[:, -1] = x[:, 0] if seed % 2 else x[:, -1]
    hessian, pull, lasso = x.T @ x, x.T @ rng.normal(size=30), strength * np.minimum(np.arange(p), 1)
    b = minimum(hessian, pull, lasso, rng.normal(size=p) * rng.integers(0, 2, p))
    slope = pull - hessian @ b
    assert np.abs(np.where(b == 0, np.maximum(np.abs(slope) - lasso, 0), slope - lasso * np.sign(b))).max() < 1e-5


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"penalty": -1}, "0 or more"),
        ("y ~ x", {"penalty": "nan"}, "0 or more"),
        ("y ~ x", {"penalty": "lasso"}, "or bic"),
        ("y ~ x", {"penalty": "firth", "family": "binomial"}, "small ridge"),
        ("y ~ x", {"penalty": 1, "l1_ratio": 2}, "from 0"),
        ("y ~ x", {"l1_ratio": 0}, "needs --penalty"),
        ("y ~ 0 + x", {"penalty": 1}, "intercept"),
        ("y ~ x", {"penalty": 1, "robust": True}, "no standard errors"),
        ("y ~ x", {"penalty": 1, "rounds": 3}, "without --rounds"),
        ("y ~ x + (1 | g)", {"penalty": 1}, "for a GLM"),
        ("Surv(t, e) ~ x", {"penalty": 1}, "for a GLM"),
    ],
)
def test_what_it_cannot_take_is_an_error_with_the_next_step(formula, options, words):
    with pytest.raises(SmrError, match=words):
        make_fit(formula, **options)
