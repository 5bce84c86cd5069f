"""Random intercepts give what lme4 gives on the pooled rows."""

from math import pi

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from grouped_rows import EXPECTED, FRAMES, ROWS, answers_to, assert_as_in_r, balanced, fitted, parties_of, title
from smr_common.errors import SmrError
from smr_common.protocol.likelihood_sums import DERIVATIVES, START, Derivatives
from smr_common.protocol.messages import Query, Represent
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from support import column, pooled
from tests.harness.in_process import NO_RULES, federate


@pytest.mark.parametrize("in_pool", [False, True])
@pytest.mark.parametrize("case", EXPECTED["mixed"] + EXPECTED["quadrature"], ids=title)
def test_a_fit_matches_lme4(case, in_pool):
    result = fitted(FRAMES, case["formula"], in_pool, **case["options"])
    assert_as_in_r(result, case, 2e-3)
    (effect,) = result["random_effects"]
    assert (effect["sd"], result["dispersion"]) == pytest.approx((case["sd"], case["dispersion"]), rel=1e-3)
    assert (effect["group"], effect["groups"]) == (("site()", 5) if "site()" in case["formula"] else ("g", 90))


def test_a_rare_outcome_in_small_groups_converges_and_asks_for_quadrature():
    rng, rows = np.random.default_rng(1), balanced(600, 2, 1)
    rows["event"] = 1 * (rng.logistic(size=1_200) < -2.5 + 0.5 * rows.x + rng.normal(0, 2, 600)[rows.g])
    rough, fine = (fitted([rows], "event ~ x + (1 | g)", family="binomial", quadrature=n) for n in (None, 25))
    assert rough["converged"] and "--quadrature 25" in rough["warnings"][0]
    assert rough["random_effects"][0]["sd"] > 5 > 2.5 > fine["random_effects"][0]["sd"] > 1.5
    assert (fine["quadrature"], fine["warnings"]) == (25, [])


@pytest.mark.parametrize(("formula", "nodes"), [("y ~ x + (1 | g)", 5), ("event ~ x", 5), ("event ~ (1 | g)", 0)])
def test_quadrature_is_refused_where_it_would_do_nothing(formula, nodes):
    with pytest.raises(SmrError, match="--quadrature"):
        make_fit(formula, family="gaussian" if formula[0] == "y" else "binomial", quadrature=nodes)


def test_the_intraclass_correlation_is_given_where_it_is_defined():
    linear, logistic, counts = (EXPECTED["mixed"][index] for index in (0, 4, 8))
    for case, noise in ((linear, linear["dispersion"]), (logistic, pi**2 / 3), (counts, None)):
        icc = fitted(FRAMES, case["formula"], **case["options"])["random_effects"][0]["icc"]
        assert icc == (noise and pytest.approx(case["sd"] ** 2 / (case["sd"] ** 2 + noise), rel=1e-3))


def test_a_variance_of_zero_is_the_plain_fit_with_a_warning():
    rows = balanced(40, 4, 1).assign(event=np.resize([0, 1, 1, 0, 0, 1], 160))
    result = fitted([rows], "event ~ x + (1 | g)", family="binomial")
    reference = pooled("event ~ x", rows, sm.families.Binomial())
    assert (result["random_effects"][0]["sd"], result["converged"]) == (0, True)
    assert result["warnings"][0].startswith("Singular fit")
    assert column(result, "estimate") == pytest.approx(reference.params.to_numpy(), abs=1e-6)
    assert column(result, "std_error") == pytest.approx(reference.bse.to_numpy(), rel=1e-3)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.3, 3, 300]), st.sampled_from([1e-6, 1, 1e6]))
def test_equal_groups_give_the_closed_form_at_any_scale(seed, spread, scale):
    rng = np.random.default_rng(seed)
    y = scale * (1e3 + spread * rng.normal(size=(30, 1)) + rng.normal(size=(30, 6)))
    rows = balanced(30, 6, seed).assign(y=y.ravel())
    result = fitted([rows[:60], rows[60:]], "y ~ (1 | g)", rules=NO_RULES)
    between = max(0.0, y.mean(axis=1).var() - y.var(axis=1, ddof=1).mean() / 6)
    assert result["random_effects"][0]["sd"] ** 2 == pytest.approx(between, rel=1e-4, abs=1e-5 * scale**2)
    assert result["rounds"] <= 10


@pytest.mark.parametrize(
    "options", [{"family": "poisson"}, {"family": "binomial", "link": "loglog"}, {"family": "negative-binomial"}]
)
def test_a_sites_derivatives_are_those_of_its_likelihood(options):
    formula = {"poisson": "count ~ x + (1 | g)", "binomial": "event ~ x + (1 | g)"}.get(options["family"], "count ~ x")
    fit, (site,) = parties_of([FRAMES["s1"].assign(x=lambda f: f.x - f.x.mean())], formula, **options)
    federate(fit, [site])
    plan = answers_to(site, START)[0][0].plan

    def at(point):
        return Derivatives(*site.answer(Query(plan, 2, DERIVATIVES, (point[:2], point[2:]))).arrays)

    point = np.array([0.3, -0.2, 0.8])
    pairs = [(at(point + step), at(point - step)) for step in 1e-3 * np.eye(3)]
    assert at(point).gradient == pytest.approx([(a.value - b.value)[0] / 2e-3 for a, b in pairs], rel=1e-4)
    assert at(point).hessian == pytest.approx(np.array([(a.gradient - b.gradient) / 2e-3 for a, b in pairs]), rel=1e-3)


def test_one_huge_group_and_a_member_without_rows_change_nothing_in_a_pool():
    huge = ROWS.assign(g=np.where(ROWS.g > 11, 99, ROWS.g))
    frames = dict(list(huge.groupby("site")))
    alone = fitted(frames, "event ~ x + (1 | g)", family="binomial")
    together = fitted(frames | {"none": huge[:4].assign(x=np.nan)}, "event ~ x + (1 | g)", True, family="binomial")
    assert together["deviance"] == pytest.approx(alone["deviance"], rel=1e-9)
    assert together["random_effects"][0]["groups"] == 65


def test_aliased_and_separated_terms_are_named():
    rows = ROWS.assign(event=ROWS.event * (ROWS.a != "top"))
    result = fitted([rows], "event ~ x + I(2 * x) + a + (1 | g)", family="binomial")
    assert [warning.split()[:2] for warning in result["warnings"]] == [["Separation:", "atop"], ["Aliased,", "so"]]
    assert (result["coefficients"][2]["estimate"], result["rounds"] <= 15) == (None, True)


def test_a_fixed_number_of_rounds_is_kept():
    short, long = (fitted(FRAMES, "count ~ x + (1 | g)", family="poisson", rounds=rounds) for rounds in (2, 10))
    assert [(r["rounds"], r["converged"], r["approximate"]) for r in (short, long)] == [
        (2, False, True),
        (10, True, False),
    ]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (ROWS.assign(g=1), "makes one group"),
        (ROWS.assign(g=range(len(ROWS))), "has one row"),
        (ROWS.assign(y=ROWS.g * 2.0), "fit the response exactly"),
    ],
)
def test_a_model_without_an_answer_says_why(rows, words):
    with pytest.raises(SmrError, match=words):
        fitted([rows], "y ~ x + (1 | g)")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ (1 | g) + (1 | h)", {}, "Crossed and nested"),
        ("y ~ (x | g)", {}, "Random slopes"),
        ("y ~ (1 | g)", {"family": "gamma"}, "use --cluster"),
        ("y ~ (1 | g)", {"link": "log"}, "takes identity"),
        ("y ~ (1 | g)", {"robust": True}, "no sandwich"),
        ("y ~ (1 | g)", {"blocks": 4}, "one block"),
        ("y ~ x", {"cluster": "g", "method": "mr"}, "--cluster needs"),
        ("y ~ x", {"family": "negative-binomial", "method": "smr"}, "give --theta"),
        ("y ~ x", {"family": "negative-binomial", "theta": 0}, "must be positive"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(formula, options, words):
    with pytest.raises(SmrError, match=words):
        make_fit(formula, **options)


def test_a_site_refuses_questions_that_are_not_the_models():
    fit, (site,) = parties_of([FRAMES["s0"]], "count ~ x + (1 | g)", family="poisson")
    federate(fit, [site])
    plan, beta = answers_to(site, START)[0][0].plan, np.zeros(2)
    for question in (
        Query(plan, 2, DERIVATIVES, (beta, np.array([-1.0]))),
        Query(plan, 2, DERIVATIVES, (beta[:1], np.ones(1))),
        Query(plan, 0, DERIVATIVES, (beta, np.ones(1))),
        Query(plan, 3, START),
        Represent(plan, 2, beta),
    ):
        assert site.answer(question).reason is Code.BAD_REQUEST
    assert site.answer(Query(plan, 2, DERIVATIVES, (beta + 1e6, np.ones(1)))).reason is Code.OUT_OF_DOMAIN
