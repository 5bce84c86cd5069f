"""Fits with --impute, against mice and Rubin's rules on the pooled rows."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reported import figures, fitted, run
from smr_client.imputation.chained_equations import Target, impute
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from smr_server._outputs.comparison import compare
from smr_server._outputs.contrast import contrast_of
from support import ROOT

ROWS = pd.read_csv(ROOT / "tests/missing/rows.csv")
SITES = [rows for _, rows in ROWS.groupby("site")]
R = json.loads((ROOT / "tests/missing/reference.json").read_text())
TERMS = "age + sex + log(bmi) + smoking"
MODELS = {
    "logistic": (f"event ~ {TERMS}", {"family": "binomial"}),
    "linear": (f"score ~ {TERMS}", {}),
    "robust": (f"event ~ {TERMS}", {"family": "poisson", "robust": True}),
    "clustered": (f"event ~ {TERMS}", {"family": "binomial", "cluster": "ward"}),
    "offset": (f"visits ~ {TERMS} + offset(log(w))", {"family": "poisson"}),
    "cox": (f"Surv(time, died) ~ {TERMS}", {}),
    "cox_weighted": (f"Surv(time, died) ~ {TERMS}", {"weights": "w"}),
}


def imputed(name, frames=SITES, pool=False, sets=5, **more):
    return fitted(MODELS[name][0], frames, pool, **MODELS[name][1] | more, impute=sets)[1]


def table(result):
    return np.array([figures(result.coefficients, key) for key in ("estimate", "std_error")])


@pytest.mark.parametrize(("name", "pool"), [*((name, False) for name in MODELS), ("clustered", True), ("cox", True)])
def test_estimates_errors_and_missing_information_are_near_those_of_mice(name, pool):
    result, expected = imputed(name, pool=pool, sets=40), {key: np.array(own) for key, own in R[name].items()}
    estimates, errors = table(result)
    assert np.abs((estimates - expected["estimate"]) / expected["std_error"]).max() < 0.4
    assert errors == pytest.approx(expected["std_error"], rel=0.08)
    missing = figures(result.coefficients, "missing_information")
    assert missing == pytest.approx(expected["missing_information"], abs=0.1)
    assert result.rows == 1500 - 30 * (name == "linear") and result.rounds <= 6 and result.aic is None


@pytest.mark.parametrize("name", MODELS)
def test_without_missing_values_it_is_the_plain_fit(name):
    frames = [rows.dropna() for rows in SITES]
    plain = fitted(MODELS[name][0], frames, **MODELS[name][1])[1]
    assert table(imputed(name, frames)) == pytest.approx(table(plain), rel=2e-4, abs=1e-6)


def test_a_strong_effect_in_a_cox_model_is_pulled_towards_zero_by_under_a_tenth():
    rng, n = np.random.default_rng(1), 30_000
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    failure, leaving = rng.exponential(np.exp(-0.5 * (x + z))), rng.uniform(0, 2, n)
    rows = pd.DataFrame({"x": x, "z": z, "t": np.minimum(failure, leaving), "d": (failure < leaving) * 1})
    rows.loc[rng.logistic(size=n) < rows.d * (1.5 + z) - 2, "x"] = np.nan
    assert table(fitted("Surv(t, d) ~ x + z", [rows], False, impute=2)[1])[0] == pytest.approx([0.5, 0.5], abs=0.05)


def test_the_counts_of_what_was_imputed_are_told():
    (site, *_), rows = imputed("logistic").imputation.sites, SITES[0]
    assert site.columns == {"age": 0, "sex": 0, "bmi": rows.bmi.isna().sum(), "smoking": rows.smoking.isna().sum()}
    assert site.incomplete_rows == (rows.bmi.isna() | rows.smoking.isna()).sum()


@pytest.mark.parametrize("name", ["logistic", "cox"])
def test_the_same_job_repeats_to_the_last_bit_and_no_order_of_the_rows_gives_new_draws(name):
    first = imputed(name)
    assert imputed(name).printed() == first.printed()
    shuffled = [rows.sample(frac=1, random_state=1) for rows in SITES]
    other = run(make_fit(MODELS[name][0], **MODELS[name][1], impute=5, seed=9), shuffled, pieces=3)
    assert table(other) == pytest.approx(table(first), rel=1e-6)


def test_the_filter_and_complete_go_by_what_was_recorded():
    assert imputed("logistic", where="bmi > 22").rows == (ROWS.bmi > 22).sum()
    result = imputed("logistic", complete="smoking")
    assert result.rows == ROWS.smoking.notna().sum() and result.imputation.imputed_columns() == ["bmi"]


def test_terms_are_derived_from_the_imputed_columns():
    """Both formulas then have the same sets, and span the same columns."""
    one, other = (fitted(f"score ~ age + {term}", impute=5, frames=SITES)[1] for term in ("bmi", "I(2 * bmi + 7)"))
    assert one.deviance == pytest.approx(other.deviance, rel=1e-12)
    assert table(one)[:, 2] == pytest.approx(2 * table(other)[:, 2])


def test_a_contrast_and_a_comparison_use_rubins_covariance():
    small = fitted("event ~ age + sex + log(bmi)", SITES, family="binomial", impute=5)
    large = fitted(MODELS["logistic"][0], SITES, family="binomial", impute=5)
    row, (test,) = large[1].coefficients[3], large[1].wald_tests
    assert contrast_of(large[1], {"log(bmi)": 1}).conf_low == pytest.approx(row.conf_low)
    assert row.df < 200 and row.conf_high - row.estimate > 1.97 * row.std_error
    found = compare(small, large)
    assert (found.test, found.p_value, found.aic_difference) == ("wald", pytest.approx(test.p_value), None)


def test_it_goes_with_a_penalty_a_baseline_and_subgroups():
    plain = imputed("offset")
    assert table(imputed("offset", penalty=0))[0] == pytest.approx(table(plain)[0], abs=1e-6)
    assert imputed("logistic", penalty="bic").imputation.sets == 5
    formula = "Surv(time, died) ~ sex + I(age - 60) + I(bmi - 25)"
    ours, complete = (fitted(formula, SITES, baseline=730, **own)[1].baseline for own in ({"impute": 5}, {}))
    assert figures(ours, "cumulative_hazard") == pytest.approx(figures(complete, "cumulative_hazard"), rel=0.12)
    result = fitted("event ~ sex + bmi", SITES, family="binomial", impute=5, subgroups="smoking", by_site=True)[1]
    assert result.subgroups[0].rows == 1500 and len(result.meta_analysis) == 3


def test_an_interaction_with_an_imputed_column_has_a_warning():
    codes = [fitted(f"score ~ {terms}", SITES, impute=3)[1].warning_codes for terms in ("sex * bmi", "sex * age + bmi")]
    assert ["imputed-interaction" in own for own in codes] == [True, False]


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize(("column", "kept"), [("bmi", 0), ("bmi", 4), ("smoking", 0)])
def test_a_site_with_too_little_of_a_column_refuses_and_names_it(column, kept, pool):
    bare = SITES[2].assign(**{column: SITES[2][column].where(SITES[2][column].notna().cumsum() <= kept)})
    with pytest.raises(SmrError, match=rf"s2 .*\[too-few-values\] `{column}`.*--complete"):
        imputed("logistic", [*SITES[:2], bare], pool)


def test_a_pool_takes_small_members_and_one_without_rows():
    frames = [SITES[0], SITES[1].iloc[:15], SITES[2].assign(event=np.nan, died=np.nan)]
    assert [imputed(name, frames, pool=True).rows for name in ("logistic", "robust", "cox")] == [615] * 3


def test_a_term_that_an_imputed_value_leaves_undefined_is_refused_by_name():
    frames = [rows.assign(low=rows.bmi.fillna(60) - 0.5) for rows in SITES]
    with pytest.raises(SmrError, match=r"\[imputed-term\] `log\(bmi - low\)`"):
        fitted("score ~ log(bmi - low)", frames, impute=5)


@given(st.integers(0, 10**6), st.booleans())
def test_each_donor_has_the_value_and_its_order_of_rows_plays_no_part(seed, is_factor):
    rng, rows = np.random.default_rng(seed), 40
    x = rng.normal(size=(2, rows))
    values = np.where(rng.random((2, rows)) < 0.3, np.nan, rng.integers(0, 2, (2, rows)))
    values[:, :8] = np.arange(8) % 2

    def filled(order):
        own = values[:, order]
        donors = impute(x[:, order], [Target(own[0], is_factor), Target(own[1], False)], None, 5, 2, b"")
        for column, found in zip(own, donors, strict=True):
            column[np.isnan(column)] = column[found[1]]
        return own[:, np.argsort(order)]

    assert np.isfinite(first := filled(np.arange(rows))).all()
    assert (filled(rng.permutation(rows)) == first).all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {"impute": 0}, "at least 2"),
        ("y ~ x", {"impute": 1}, "from 2 to 100"),
        ("y ~ x", {"impute": 101}, "from 2 to 100"),
        ("y ~ x + (1 | g)", {"impute": 5}, "for a GLM or a Cox model"),
        ("y ~ x", {"impute": 5, "family": "negative-binomial"}, "needs --theta"),
        ("y ~ x", {"impute": 5, "method": "mr"}, "smr-exact"),
        ("y ~ is.na(x)", {"impute": 5}, "asks what is missing"),
    ],
)
def test_what_it_cannot_take_is_an_error_with_the_next_step(formula, options, words):
    with pytest.raises(SmrError, match=words):
        make_fit(formula, **options)
