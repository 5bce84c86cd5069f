from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from smr_common.choices import LINKS_OF
from smr_common.errors import SmrError
from smr_common.runtime.documents import to_json
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.dialogue import Exchange, Parties, advance
from support import RULES, R, assert_matches, column, fit_in_process, patients, pooled, r_data, sites_of, thirds
from tests.harness.in_process import NO_RULES

pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")
LINK = sm.families.links
LINKS = {
    "identity": LINK.Identity(),
    "logit": LINK.Logit(),
    "probit": LINK.Probit(),
    "cloglog": LINK.CLogLog(),
    "loglog": LINK.LogLog(),
    "cauchit": LINK.Cauchy(),
    "log": LINK.Log(),
    "inverse": LINK.InversePower(),
    "inverse-squared": LINK.InverseSquared(),
}
FAMILIES = {
    "gaussian": (sm.families.Gaussian, lambda rng, mu: rng.normal(mu, 0.05)),
    "binomial": (sm.families.Binomial, lambda rng, mu: rng.binomial(1, mu)),
    "poisson": (sm.families.Poisson, lambda rng, mu: rng.poisson(10 * mu)),
    "gamma": (sm.families.Gamma, lambda rng, mu: rng.gamma(5, mu / 5)),
    "inverse-gaussian": (sm.families.InverseGaussian, lambda rng, mu: rng.wald(mu, 3)),
    "negative-binomial": (
        lambda link: sm.families.NegativeBinomial(link, 0.5),
        lambda rng, mu: rng.poisson(rng.gamma(2, 5 * mu)),
    ),
}


@pytest.mark.parametrize(
    ("family", "link"),
    [
        (family, link)
        for family, links in LINKS_OF.items()
        for link in links
        if family != "cox" and not family.has_categories
    ],
)
def test_every_family_and_link_matches_statsmodels(family, link):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 3_000), "g": rng.choice(list("abc"), 3_000)})
    make, draw = FAMILIES[family.removeprefix("quasi")]
    frame["y"] = draw(rng, 0.4 + 0.12 * frame.x + 0.08 * (frame.g == "b"))
    by_x = np.array_split(frame.sort_values("x").index, 3)  # Sites that differ.
    theta = 2 if family == "negative-binomial" else None
    result = fit_in_process([frame.loc[rows] for rows in by_x], "y ~ x + g", family=family, link=link, theta=theta)

    model = sm.GLM.from_formula("y ~ x + g", frame, family=make(LINKS[link]))
    reference = model.fit(tol=1e-13, scale="X2" if family.startswith("quasi") else None)
    reference.deviance = model.family.deviance(model.endog, reference.mu)
    assert result["converged"]
    assert_matches(result, reference)
    assert result["dispersion"] == pytest.approx(reference.scale, rel=1e-4)
    assert result["null_deviance"] == pytest.approx(
        model.family.deviance(model.endog, frame.y.mean() + 0 * model.endog)
    )


def r_sites():
    return dict(list(r_data().groupby("site")))


@pytest.mark.parametrize("expected", R["models"], ids=lambda model: f"{model['formula']} {model['options']}")
def test_the_whole_summary_matches_r(expected):
    result = fit_in_process(r_sites(), expected["formula"], **expected["options"])
    terms = [
        row["term"].replace("site()", "site").replace("age, 3)", "age, 3, raw = TRUE)")
        for row in result["coefficients"]
    ]
    kept = ~np.isnan(column(result, "estimate"))
    estimate, error, statistic, p_value = np.array(expected["table"]).T
    assert terms == expected["terms"]
    assert np.abs((column(result, "estimate")[kept] - estimate) / error).max() < 1e-3
    assert column(result, "std_error")[kept] == pytest.approx(error, rel=1e-3)
    assert column(result, "statistic")[kept] == pytest.approx(statistic, rel=1e-3, abs=1e-3)
    assert np.log(column(result, "p_value")[kept] + 1e-300) == pytest.approx(
        np.log(p_value + 1e-300), rel=2e-3, abs=2e-3
    )
    for name in ("rows", "df_residual", "df_null", "deviance", "null_deviance", "aic"):
        assert result[name] == (expected[name] and pytest.approx(expected[name], rel=1e-6)), name
    assert result["dispersion"] == pytest.approx(expected["dispersion"], rel=1e-4)


@pytest.mark.parametrize("kind", ["HC0", "HC1"])
@pytest.mark.parametrize("expected", R["models"], ids=lambda model: f"{model['formula']} {model['options']}")
def test_robust_errors_match_the_sandwich_package(expected, kind):
    errors = column(fit_in_process(r_sites(), expected["formula"], robust=kind, **expected["options"]), "std_error")
    assert errors[~np.isnan(errors)] == pytest.approx(expected[kind], rel=1e-3)


@pytest.mark.parametrize(("formula", "family", "use_t"), [("event", "binomial", False), ("score", "gaussian", True)])
def test_intervals_ratios_covariance_and_wald_tests_match_statsmodels(formula, family, use_t):
    frame = patients(400, 5)
    result = fit_in_process(thirds(frame), f"{formula} ~ arm + age", family=family, level=0.9)
    reference = sm.GLM.from_formula(f"{formula} ~ arm + age", frame, family=FAMILIES[family][0]()).fit(
        use_t=use_t, tol=1e-13
    )
    bounds = np.column_stack([column(result, "conf_low"), column(result, "conf_high")])
    assert bounds == pytest.approx(reference.conf_int(0.1).to_numpy(), rel=1e-4)
    assert np.array(result["covariance"]) == pytest.approx(reference.cov_params().to_numpy(), rel=1e-3, abs=1e-8)
    wald = reference.wald_test(np.eye(4)[1:3], use_f=use_t, scalar=True)
    assert [(test["term"], test["df"]) for test in result["wald_tests"]] == [("arm", 2)]
    assert result["wald_tests"][0]["p_value"] == pytest.approx(wald.pvalue, rel=1e-3)
    if family == "binomial":
        assert result["ratio"] == "odds ratio"
        assert column(result, "ratio_low") == pytest.approx(np.exp(reference.conf_int(0.1)[0]).to_numpy(), rel=1e-4)


def test_a_level_or_a_whole_term_may_be_missing_at_a_site():
    frame = patients(1_500, 6)
    result = fit_in_process([rows for _, rows in frame.groupby("arm")], "visits ~ arm * dose", family="poisson")
    assert_matches(result, pooled("visits ~ arm * dose", frame, sm.families.Poisson()))


def test_a_column_far_from_zero_keeps_its_precision():
    frame = patients(3_000, 7).assign(year=lambda f: 1990 + f.index % 30, stamp=lambda f: 1.7e9 + f.age)
    result = fit_in_process(thirds(frame), "score ~ stamp + year + I(year^2) + I(year^3)")
    reference = pooled("score ~ age + t + I(t**2) + I(t**3)", frame.assign(t=frame.year - 2005), sm.families.Gaussian())
    assert result["deviance"] == pytest.approx(reference.deviance, rel=1e-7)
    assert column(result, "std_error")[[1, 4]] == pytest.approx(reference.bse.to_numpy()[[1, 4]], rel=1e-3)


def test_aliasing_is_found_among_many_rows_and_names_its_terms():
    frame = patients(300_000, 8).assign(
        both=lambda f: 0.1 * f.age - 0.7 * f.dose, one=3.3, high=lambda f: 1.0 * (f.arm == "high")
    )
    result = fit_in_process(thirds(frame), "event ~ age + dose + arm + both + one + high", family="binomial")
    assert [row["term"] for row in result["coefficients"] if row["estimate"] is None] == ["both", "one", "high"]
    assert any("Aliased" in warning and "both, one, high" in warning for warning in result["warnings"])


def test_a_perfect_fit_converges():
    """Its residuals are rounding errors, of which one can be the most by chance. So that rule is off."""
    frame = patients(600, 9).assign(y=lambda f: 2 * f.age - 1)
    result = fit_in_process(thirds(frame), "y ~ age", replace(RULES, max_row_share=1))
    assert result["converged"]
    assert column(result, "estimate") == pytest.approx([-1, 2])


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("visits", "poisson")])
def test_separation_names_its_term(response, family):
    frame = patients(3_000, 10)
    frame.loc[frame.arm == "low", response] = 0
    result = fit_in_process(thirds(frame), f"{response} ~ arm + age", family=family)
    (warning,) = [warning for warning in result["warnings"] if "Separation" in warning]
    assert "armlow" in warning
    assert "armhigh" not in warning
    assert result["rounds"] <= 15


def test_ordinary_data_raise_no_warning():
    for response, family in (("event", "binomial"), ("visits", "poisson"), ("score", "gaussian")):
        assert (
            fit_in_process(thirds(patients(3_000, 11)), f"{response} ~ arm + age + dose", family=family)["warnings"]
            == []
        )


def test_overdispersion_and_dropped_rows_are_reported():
    result = fit_in_process(r_sites(), "count ~ x + z", family="poisson")
    dropped = r_data().z.isna().groupby(r_data().site).sum()
    assert {site["name"]: site["rows_dropped"] for site in result["sites"]} == dropped.to_dict()
    assert any(warning.startswith("Overdispersion") for warning in result["warnings"])
    assert any(f"Site north dropped {dropped.north} row" in warning for warning in result["warnings"])


def test_a_site_in_other_units_is_named_by_the_score_test():
    frames = {name: patients(1_500, seed) for seed, name in enumerate(["a", "b", "c", "odd"])}
    frames["odd"]["dose"] *= 3
    result = fit_in_process(frames, "event ~ age + dose", family="binomial")
    assert "another unit at odd" in result["warnings"][0] and "the most first: odd" in result["warnings"][1]

    frame = pd.concat(frames.values(), keys=frames).reset_index(names=["site", "row"])
    reference = pooled("event ~ age + dose", frame, sm.families.Binomial())
    statistic, _ = reference.score_test(exog_extra=reference.model.exog * (frame.site == "odd").to_numpy()[:, None])
    test = result["sites"][-1]["disagreement"]
    assert (test["statistic"], test["df"]) == pytest.approx((statistic.item(), 3), rel=1e-3)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], 3))


def test_a_fixed_number_of_rounds_is_kept_and_marked():
    frames = thirds(patients(900, 12))
    one, six = (fit_in_process(frames, "event ~ age", family="binomial", rounds=rounds) for rounds in (1, 6))
    assert (one["rounds"], one["converged"], one["approximate"]) == (1, False, True)
    assert (six["rounds"], six["converged"], six["approximate"]) == (6, True, False)
    assert six["deviance"] < one["deviance"] < six["deviance"] + 0.1


@pytest.mark.parametrize(("link", "wrong"), [("inverse", [1.0, -0.02]), ("log", [4.0, 0.1])], ids=["no mean", "worse"])
def test_a_bad_step_is_shortened(link, wrong):
    frame = patients(900, 13).assign(y=lambda f: np.random.default_rng(0).gamma(8, f.age / 400))
    fit, sites = sites_of(thirds(frame), "y ~ age", NO_RULES, family="gamma", link=link, rounds=20)
    dialogue, exchange = start_rounds(fit, Parties("job", 1)), None
    while not isinstance(question := advance(dialogue, exchange), Result):
        if getattr(question, "round", 0) == 3:
            question = replace(question, beta=np.array(wrong))
        exchange = Exchange(question, {site.name: site.answer(question) for site in sites})
    question = to_json(question)
    assert question["history"][2]["shortened"]
    assert_matches(question, pooled("y ~ age", frame, sm.families.Gamma(LINKS[link])))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda f: f.assign(arm=1.0 * (f.index % 2)), "text at site s0 but number at site s1"),
        (lambda f: f.assign(arm=f.arm.str.upper()), "differ only in case"),
    ],
)
def test_sites_that_disagree_about_a_column_are_named(change, words):
    with pytest.raises(SmrError, match=words):
        fit_in_process([patients(300, 1), change(patients(300, 2))], "score ~ arm")


def test_spellings_of_true_and_false_agree_across_sites_but_a_lone_f_is_a_level():
    frames = [patients(300, seed).assign(old=lambda f: f.age > 55) for seed in range(3)]
    spelt = [
        frames[0],
        *(f.assign(old=np.where(f.old, *words)) for f, words in zip(frames[1:], ("YN", ("yes", "no")), strict=True)),
    ]
    assert fit_in_process(spelt, "score ~ old")["coefficients"] == fit_in_process(frames, "score ~ old")["coefficients"]
    by_sex = [frame.assign(sex=sex) for frame, sex in zip(frames, "FMF", strict=True)]
    assert fit_in_process(by_sex, "score ~ sex")["levels"] == {"sex": ["F", "M"]}
