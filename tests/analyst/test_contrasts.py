"""A contrast of a stored fit is statsmodels' `t_test` on the pooled rows."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import smr_server
from grouped_rows import parties_of
from smr_client.operator_tools.plain_words import analysis_words
from smr_common.errors import SmrError
from smr_common.protocol.wire.jobs import task_digest
from smr_common.study.reading import check_plan
from smr_server._outputs.contrast import contrast_of, contrast_text, read_weights
from smr_server._outputs.fit_result import FitResult
from support import patients, pooled, thirds
from tests.harness.in_process import run_job

ROWS = patients(600, 3).assign(ward=np.arange(600) % 60, grade=lambda rows: np.digitize(rows.score, [-1, 0]))
HIGH_AND_LOW = {"armhigh": 1, "armlow": -1}
PLAN = "version: 1\nname: a\nvariables: {x: {kind: number}, y: {kind: number}}\nanalyses:\n  m: {%s}\n"


def model(formula, in_pool=False, rows=ROWS, **options):
    fit, parties = parties_of(thirds(rows), formula, in_pool, **options)
    return FitResult(fit, run_job(fit, parties), None)


def assert_as_tested(found, test, alpha=0.05):
    expected = np.hstack([np.ravel(part) for part in (test.effect, test.sd, test.pvalue, test.conf_int(alpha))])
    fields = ("estimate", "std_error", "p_value", "conf_low", "conf_high")
    assert [found[field] for field in fields] == pytest.approx(expected, rel=2e-3, abs=1e-3 * found["std_error"])


@pytest.fixture(scope="module")
def linear():
    return model("score ~ arm + age + I(2 * age)", rows=ROWS[:90], level=0.9), sm.OLS.from_formula(
        "score ~ arm + age", ROWS[:90]
    ).fit()


@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4).filter(any))
def test_any_weights_give_the_t_test_at_the_fits_level(linear, weights):
    result, reference = linear
    found = result.contrast(dict(zip(result.params.index, [*weights, 0], strict=True))).to_dict()
    assert_as_tested(found, reference.t_test(weights), 0.1)
    assert (found["distribution"], found["level"], "ratio" in found) == ("t", 0.9, False)


@pytest.mark.parametrize(
    ("options", "theirs", "in_pool"),
    [
        ({}, {}, True),
        ({"robust": "HC0"}, {"cov_type": "HC0"}, False),
        ({"cluster": "ward", "robust": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": ROWS.ward}}, True),
    ],
)
def test_the_covariance_is_the_fits_own(options, theirs, in_pool):
    reference = sm.GLM.from_formula("visits ~ arm * dose", ROWS, family=sm.families.Poisson()).fit(**theirs)
    result = model("visits ~ arm * dose", in_pool, family="poisson", **options)
    found, test = result.contrast({"armhigh": 1, "armhigh:dose": 2.5}), reference.t_test([0, 1, 0, 0, 2.5, 0])
    assert_as_tested(found.to_dict(), test)
    assert (found.ratio_low, found.ratio_high) == pytest.approx(np.exp(test.conf_int()[0]), rel=1e-3)
    assert (found.term, found.ratio_name) == ("armhigh + 2.5 * armhigh:dose", "rate ratio")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(dose, event) ~ %s", {}),
        ("score ~ %s + (1 | ward)", {"reml": True}),
        ("grade ~ %s", {"family": "ordinal"}),
    ],
)
def test_two_levels_differ_by_the_coefficient_under_another_reference(formula, options):
    found = model(formula % "arm", **options).contrast(HIGH_AND_LOW).to_dict()
    rows = ROWS.assign(arm=ROWS.arm.replace("low", "a"))
    expected = model(formula % "arm", rows=rows, **options).to_frame().loc["armhigh"].to_dict()
    assert {field: found[field] for field in expected} == pytest.approx(expected, rel=1e-3)


def test_thresholds_combine_with_coefficients_and_have_no_ratio():
    reference = OrderedModel(ROWS.grade, ROWS[["dose"]], distr="logit").fit(method="newton", disp=False)
    result = model("grade ~ dose", family="ordinal")
    found = result.contrast({"0|1": 1, "dose": -2})
    assert_as_tested(found.to_dict(), reference.t_test([-2, 1, 0]))
    assert "ratio" not in found.to_dict() and "ratio" not in contrast_text(result._result, [found])


def test_a_multinomial_model_compares_two_later_categories():
    reference = sm.MNLogit(ROWS.grade.replace({0: 1, 1: 0}), sm.add_constant(ROWS.dose)).fit(disp=False)
    found = model("grade ~ dose", family="multinomial").contrast({"2:dose": 1, "1:dose": -1})
    assert (found.estimate, found.std_error) == pytest.approx(
        (reference.params.iloc[1, 1], reference.bse.iloc[1, 1]), rel=1e-3
    )
    assert found.p_value == pytest.approx(2 * stats.norm.sf(abs(found.statistic)))


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ({"armhihg": 1}, "no term `armhihg`. Did you mean `armhigh`"),
        ({"I(2 * age)": 1}, "is aliased"),
        ({}, "is empty"),
        ({"age": 0}, "is empty"),
        ({"age": np.nan}, "finite number"),
        ({"age": 1e300}, "no variance"),
        ({"age": 1e-300}, "no variance"),
        ({"age": "1"}, "must be a number"),
        ({1: 1}, "must be text"),
        ("age", "each term's weight"),
        (pd.Series([1, 2], ["age", "age"]), "given twice"),
    ],
)
def test_a_contrast_without_an_answer_says_why(linear, weights, words):
    with pytest.raises(SmrError, match=words):
        linear[0].contrast(weights)


def renamed(result, *terms):
    rows = (replace(row, term=term) for row, term in zip(result._result.coefficients, terms, strict=False))
    return replace(result._result, coefficients=tuple(rows))


def test_a_shared_name_or_a_singular_covariance_gives_no_answer(linear):
    with pytest.raises(SmrError, match="Several coefficients are named `a1`"):
        contrast_of(renamed(linear[0], "a1", "a1"), {"a1": 1})
    for value in (0.1, None):
        with pytest.raises(SmrError, match="no variance"):
            contrast_of(replace(linear[0]._result, covariance=[[value] * 5] * 5), HIGH_AND_LOW)


def test_a_word_is_read_in_one_way_or_refused(linear):
    result = renamed(linear[0], "I(x == 1)TRUE", "dose>=5", "g", "g=1")
    assert read_weights(result, ["I(x == 1)TRUE", "dose>=5", "g= 1", "g=1=-2"]) == {
        "I(x == 1)TRUE": 1,
        "dose>=5": 1,
        "g": 1,
        "g=1": -2,
    }
    for words, cause in ((["g=1"], "is a term, and so is"), (["g=half"], "no number"), (["g", "g=2"], "twice")):
        with pytest.raises(SmrError, match=cause):
            read_weights(result, words)


def test_the_command_prints_a_stored_fits_contrast_and_launches_no_job(clinics, all_patients):
    with smr_server.connect(clinics.home) as federation:
        job = federation.fit("event ~ arm + age", family="binomial").job
    done = clinics.server("contrast", job, "armhigh", "armlow=-1", "--json")
    reference = pooled("event ~ arm + age", all_patients, sm.families.Binomial())
    assert_as_tested(json.loads(done.stdout), reference.t_test([0, 1, -1, 0]))
    assert clinics.session.jobs(1)[0].job == job


def test_a_plans_contrasts_are_no_part_of_its_task():
    plain, own = (
        check_plan((PLAN % text).encode()).plan.analyses["m"]
        for text in ("fit: y ~ x", "fit: y ~ x, contrasts: {ten: {x: 10}}")
    )
    assert own.contrasts == {"ten": {"x": 10}} and task_digest(own.task) == task_digest(plain.task)
    assert analysis_words(own).removeprefix(analysis_words(plain)).endswith("asks nothing more of the site.")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fit: y ~ x, contrasts: [x]", "must be a mapping"),
        ("fit: y ~ x, contrasts: {x: 1}", "each term with its weight"),
        ("fit: y ~ x, contrasts: {c: {x: 0}}", "not 0"),
        ("fit: y ~ x, contrasts: {c: {x: 1e999}}", "must be a number"),
        ("fit: y ~ x, contrasts: {c: {x: [1]}}", "must be a number"),
        ("fit: y ~ x, contrast: {c: {x: 1}}", "Did you mean `contrasts`"),
        ("describe: x, contrasts: {c: {x: 1}}", "unknown key `contrasts`"),
        ("fit: y ~ x, reml: true", "needs a linear mixed model"),
    ],
)
def test_a_plans_mistake_is_found_before_any_fit(text, words):
    (found,) = check_plan((PLAN % text).encode()).mistakes
    assert found.line == 5 and words in found.message
