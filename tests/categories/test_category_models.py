"""Ordinal and multinomial models against R, whose figures reference.R wrote, and against statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from smr_common.choices import LinkName
from smr_common.errors import SmrError
from smr_common.kinds.ordinal.latent import category_curves
from support import ROOT, column, fit_in_process, sites_of
from tests.harness.in_process import Pool, federate

ROWS = pd.read_csv(ROOT / "tests/categories/reference.csv")
CASES = json.loads((ROOT / "tests/categories/reference.json").read_text())
SITES = [ROWS[:300], ROWS[300:600], ROWS[600:]]


def fit(formula, frames=SITES, pooled=False, **options):
    task, sites = sites_of(frames, formula, **options)
    return federate(task, [Pool("pool", sites)] if pooled else sites)


def parameters(result):
    return pd.DataFrame([*result["coefficients"], *result.get("thresholds", ())]).set_index("term")


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(map(str, case["options"].values())))
def test_the_fit_is_that_of_r(case, pooled):
    result = fit(case["formula"], pooled=pooled, **case["options"])
    ours = parameters(result)
    assert list(ours.index) == list(case["estimate"])
    assert np.abs((ours.estimate - pd.Series(case["estimate"])) / ours.std_error).max() < 2e-3
    assert ours.std_error.tolist() == pytest.approx(case["std_error"], rel=1e-3)
    assert (result["deviance"], result["aic"]) == pytest.approx((case["deviance"], case["aic"]), rel=1e-7)
    assert result["converged"] and result["rounds"] <= 7


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("options", [{"robust": "HC0"}, {"cluster": "ward"}])
def test_a_multinomial_sandwich_is_made_of_statsmodels_scores(options, pooled):
    reference = sm.MNLogit(ROWS.grade, sm.add_constant(ROWS.age)).fit(disp=False, tol=1e-12)
    scores, factor = pd.DataFrame(reference.model.score_obs(reference.params.to_numpy().ravel("F"))), 1
    if "cluster" in options:
        scores, factor = scores.groupby(ROWS.ward).sum(), 90 / 89
    half = scores.to_numpy() @ reference.cov_params().to_numpy()
    result = fit("grade ~ age", pooled=pooled, family="multinomial", **options)
    assert column(result, "std_error") == pytest.approx(np.sqrt(factor * np.square(half).sum(axis=0)), rel=1e-3)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_two_categories_give_the_logistic_fit(family):
    logistic = fit_in_process(SITES, "I(grade > 1) ~ age + arm", family="binomial")
    result = fit("I(grade > 1) ~ age + arm", family=family)
    assert column(result, "estimate")[-3:] == pytest.approx(column(logistic, "estimate")[1:], abs=1e-4)
    assert (result["deviance"], result["null_deviance"]) == pytest.approx(
        (logistic["deviance"], logistic["null_deviance"])
    )


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_column_far_from_zero_loses_no_digits(family):
    raw = fit("grade ~ year + I(year^2)", family=family)
    centred = fit("grade ~ I(year - 2017) + I((year - 2017)^2)", family=family)
    assert raw["deviance"] == pytest.approx(centred["deviance"], rel=1e-8)
    assert column(raw, "std_error")[-1] == pytest.approx(column(centred, "std_error")[-1], rel=1e-3)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_an_aliased_term_is_left_out(family):
    result = fit("grade ~ age + I(2 * age)", family=family)
    assert "aliased" in result["warning_codes"] and np.isnan(column(result, "estimate")[-1])
    assert result["aic"] == pytest.approx(fit("grade ~ age", family=family)["aic"])


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_separation_is_named(family, pooled):
    frames = [rows.assign(grade=rows.grade.mask(rows.arm == "c", 0)) for rows in SITES]
    result = fit("grade ~ age + arm", frames, pooled, family=family)
    assert "armc" in result["warnings"][result["warning_codes"].index("separation")]


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_complete_separation_gives_no_silent_answer(family):
    result = fit("cut(age, c(0, 55, 65, 200)) ~ score", [rows.assign(score=rows.age) for rows in SITES], family=family)
    assert "separation" in result["warning_codes"]


def test_the_test_of_proportional_odds_is_the_score_test():
    result = fit("grade ~ age + arm", family="ordinal")
    x = np.column_stack([np.ones(len(ROWS)), ROWS.age - 60, ROWS.arm == "b", ROWS.arm == "c"])
    slopes, thresholds = np.split(parameters(result).estimate.to_numpy(), 2)
    free = np.array([[threshold - 60 * slopes[0], *-slopes] for threshold in thresholds]).ravel()

    def shares(at):
        return np.diff(special.expit(x @ at.reshape(3, -1).T), prepend=0, append=1)

    slope = np.array([shares(free + step) - shares(free - step) for step in 1e-6 * np.eye(12)]) / 2e-6
    score = (slope * pd.get_dummies(ROWS.grade).to_numpy() / shares(free)).sum(axis=(1, 2))
    information = np.einsum("irk,jrk->ij", slope / shares(free), slope)
    *terms, whole = result["proportional_odds"]
    assert [(test["term"], test["df"]) for test in (*terms, whole)] == [("age", 2), ("arm", 4), ("GLOBAL", 6)]
    assert whole["statistic"] == pytest.approx(score @ np.linalg.solve(information, score), rel=1e-3)


def test_that_test_keeps_its_level_and_finds_unequal_slopes():
    def result(seed, spread):
        rng = np.random.default_rng(seed)
        x, b = rng.normal(size=600), rng.integers(0, 2, 600)
        y = np.digitize(0.5 * x + (1 + spread * b) * rng.logistic(size=600), [-1, 0, 1])
        return fit("y ~ x + b", [pd.DataFrame({"x": x, "b": b, "y": y})], family="ordinal")

    null = [result(seed, 0)["proportional_odds"][-1]["p_value"] for seed in range(60)]
    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert "effects of b differ" in result(0, 3)["warnings"][-1]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("arm ~ age", {"family": "ordinal"}, r'factor\(arm, levels = c\("a", "b", "c"\)\)'),
        ("ordered(arm) ~ age", {"family": "ordinal"}, "do not settle the order"),
        ("grade ~ age", {"family": "multinomial", "where": "grade == 1"}, "has 1 level"),
        ("grade ~ age - 1", {"family": "ordinal"}, "thresholds are its intercepts"),
        ("grade ~ age + (1 | ward)", {"family": "ordinal"}, "no random term"),
        ("grade ~ offset(age)", {"family": "multinomial"}, "no offset"),
        ("grade ~ age", {"family": "multinomial", "method": "mr"}, "smr-exact"),
        ("grade ~ age", {"family": "ordinal", "epsilon": 1}, "supports the families"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_remedy(formula, options, words):
    with pytest.raises(SmrError, match=words):
        fit(formula, **options)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_rules_count_each_category(family, pooled):
    frames = [SITES[0].assign(grade=SITES[0].grade.mask(SITES[0].index < 2, 7)), *SITES[1:]]
    with pytest.raises(SmrError) as raised:
        fit("grade ~ age", frames, pooled, family=family)
    assert raised.value.code == "min-cell-rows"


def test_a_multinomial_fit_of_long_tiles_is_that_of_statsmodels():
    frame = pd.DataFrame((rng := np.random.default_rng(1)).normal(size=(9_000, 2)), columns=["a", "b"])
    frame["y"] = np.digitize(frame.a - frame.b + rng.logistic(size=len(frame)), [-1, 1])
    ours = parameters(fit("y ~ a + b", [frame], family="multinomial"))
    reference = sm.MNLogit(frame.y, sm.add_constant(frame[["a", "b"]])).fit(disp=False)
    assert ours.estimate.tolist() == pytest.approx(np.ravel(reference.params.T), abs=1e-6)
    assert ours.std_error.tolist() == pytest.approx(np.ravel(reference.bse.T), rel=1e-4)


@pytest.mark.parametrize("link", [LinkName.LOGIT, LinkName.PROBIT])
def test_a_category_far_in_either_tail_keeps_its_digits(link):
    latent = stats.logistic if link is LinkName.LOGIT else stats.norm
    shares, _ = category_curves(link, np.array([-0.5, 0.5]), np.array([-30.0, 30.0]))
    assert shares[1] == pytest.approx([latent.cdf(-29.5) - latent.cdf(-30.5)] * 2, rel=1e-12, abs=0)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_corrected_steps_save_rounds_and_end_where_newtons_do(family, monkeypatch):
    def fits():
        for seed in range(6):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=(2, 4_000))
            grade = np.digitize(x.sum(axis=0) + rng.logistic(size=4_000), [-1.5, 0, 1.5])
            yield fit("grade ~ a + b", [pd.DataFrame({"grade": grade, "a": x[0], "b": x[1]})], family=family)

    corrected = list(fits())
    monkeypatch.setattr("smr_server._inference.score_search._corrected_step", lambda _, latest: latest.step)
    plain = list(fits())
    assert sum(own["rounds"] for own in corrected) <= sum(own["rounds"] for own in plain) - 3
    for one, other in zip(corrected, plain, strict=True):
        assert column(one, "estimate") == pytest.approx(column(other, "estimate"), abs=1e-6)
