from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from describing import parties_of, run_at
from played import SiteUnderTest
from reported import ROWS, SITES, R, attempt, figures, fitted, run
from smr_common.errors import SmrError
from smr_common.protocol.messages import PROPOSAL_STEP, Describe, Propose
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from smr_common.study.steps import sign_figures
from smr_server._analyst.choosing import margins_of
from smr_server._analyst.figures import figures_of
from tests.harness.in_process import NO_RULES, run_job

LOGIT = "event ~ arm * sex + age"
CASES = {
    "logit": (LOGIT, "arm", {"family": "binomial"}),
    "robust": (LOGIT, "sex", {"family": "binomial", "robust": True}),
    "clustered": (LOGIT, "arm", {"family": "binomial", "cluster": "ward"}),
    "among": (LOGIT, "arm", {"family": "binomial"}),
    "weighted": ("event ~ arm + age", "arm", {"family": "quasibinomial", "weights": "w"}),
    "offset": ("visits ~ factor(stage) + age + offset(log(years))", "stage", {"family": "poisson"}),
    "probit": ("event ~ 0 + sex + sex:age", "sex", {"family": "binomial", "link": "probit"}),
    "linear": ("score ~ arm * age", "arm", {}),
}


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_margins_are_those_of_r(case, pool):
    formula, factor, options = CASES[case]
    where = "arm == 'high'" if case == "among" else None
    result = run(margins_of(*fitted(formula, pool=pool, **options), factor, where), pool=pool)
    for part in ("means", "differences", "ratios")[: 2 if case == "linear" else 3]:
        expected, found = R["margins"][case][part], getattr(result, part)
        assert figures(found, "estimate") == pytest.approx(expected["estimate"], abs=1e-3 * min(expected["std_error"]))
        assert figures(found, "std_error") == pytest.approx(expected["std_error"], rel=1e-3)
    assert (result.ratios == ()) == (case == "linear") == (min(figures(result.means, "estimate")) < 0)


def test_a_difference_in_a_linear_model_is_its_coefficient():
    fit, result = fitted("score ~ arm + age", level=0.9)
    (difference, _), coefficient = run(margins_of(fit, result, "arm")).differences, result.coefficients[1]
    for name in ("estimate", "std_error", "p_value", "conf_low", "conf_high"):
        assert getattr(difference, name) == pytest.approx(getattr(coefficient, name), rel=1e-9)


def test_a_member_without_rows_adds_nothing():
    task = margins_of(*fitted(LOGIT, family="binomial"), "arm", "site != 'd'")
    assert figures(run(task, pool=True).means, "estimate") == pytest.approx(
        figures(run(task, SITES[:3]).means, "estimate")
    )


@pytest.mark.parametrize(
    ("formula", "factor", "words"),
    [
        ("score ~ arm + age", "age", "is a number"),
        ("score ~ arm + age", "sex", "has no `sex`. Name a factor among: arm, age"),
        ("score ~ arm + I(age * (arm == 'high'))", "arm", "would not follow it"),
        ("Surv(time, event) ~ arm", "arm", "one mean for each row"),
    ],
)
def test_what_has_no_margins_is_refused_before_any_site_is_asked(formula, factor, words):
    with pytest.raises(SmrError, match=words):
        margins_of(*fitted(formula), factor)


def test_a_level_that_some_rows_cannot_have_gives_no_margins():
    frames = [own[(own.arm != "low") | (own.sex == "f")] for own in SITES]
    error = attempt(margins_of(*fitted("score ~ arm * sex", frames), "arm"), frames)
    assert error.code == "margins" and "armlow:sexm" in error.message
    frames = [own.assign(twin=own.sex) for own in SITES]
    assert run(margins_of(*fitted("score ~ sex + twin", frames), "sex"), frames).warning_codes == ("aliased",)


def aimed_at(person, fit, result):
    """Under these coefficients only one row's risk is in doubt, so the gradient is that row."""
    return replace(margins_of(fit, result, "sex"), coefficients=(-1e4 * person.age, 0.0, 1e4, 0.0))


def test_steep_coefficients_read_a_row_only_without_the_rules():
    rows = SITES[0]
    person = rows[~rows.age.duplicated(keep=False)].iloc[7]
    task = aimed_at(person, *fitted("event ~ sex + age + score", [rows], family="binomial"))
    (site,) = parties_of(task, [rows], rules=NO_RULES)
    run_job(task, [site])
    _, _, gradient, shift = site.answers[-1][1].arrays
    assert gradient[0, 3] / gradient[0, 0] + shift[3] == pytest.approx(person.score)
    assert attempt(task, [rows]).code == Code.MAX_ROW_SHARE


def test_a_site_gives_margins_only_at_the_signed_coefficients_of_its_own_fit(tmp_path):
    site, fit = SiteUnderTest(tmp_path, ROWS), make_fit("event ~ sex + age + score", family="binomial")
    site.ask(job := site.job(fit), 0, Describe())
    result = replace(run(fit), job=job.id)

    def signed(result, key=site.aggregator):
        return sign_figures(figures_of(fit, result), key).SerializeToString()

    honest = margins_of(fit, result, "sex", figures=signed(result))
    assert figures(run_at(site, honest).means, "estimate") == pytest.approx(figures(run(honest).means, "estimate"))
    assert run_at(site, margins_of(fit, result, "sex", "age > 60", signed(result))).rows == np.sum(ROWS.age > 60)
    stranger = replace(result, job="0123456789abcdef")
    for forged in (
        replace(honest, figures=b""),
        replace(honest, figures=signed(result, Ed25519PrivateKey.generate())),
        replace(honest, coefficients=aimed_at(ROWS.iloc[0], fit, result).coefficients),
        replace(honest, fit=make_fit("event ~ sex + I(1000 * age) + score", family="binomial")),
        margins_of(fit, stranger, "sex", figures=signed(stranger)),
    ):
        assert site.ask(site.job(forged), PROPOSAL_STEP, Propose(1)).reason is Code.UNKNOWN_FIT


def test_a_filter_chooses_among_the_fits_own_rows(tmp_path):
    site = SiteUnderTest(tmp_path, SITES[0])
    fit = make_fit("event ~ arm + age", family="binomial", where="age > 60 | stage == 3")
    job = site.job(fit)
    site.job = lambda task, make=site.job: job if task is fit else make(task)
    result = replace(run_at(site, fit), job=job.id)
    signed = sign_figures(figures_of(fit, result), site.aggregator).SerializeToString()
    found = run_at(site, margins_of(fit, result, "arm", "arm == 'high' | arm == 'low'", signed))
    assert found.rows == len(SITES[0].query("(age > 60 or stage == 3) and arm != 'control'"))
