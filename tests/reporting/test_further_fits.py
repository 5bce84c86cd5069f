"""Effects in subgroups, and each site's own estimate."""

from dataclasses import replace

import numpy as np
import pytest

from played import SiteUnderTest
from reported import ROWS, SITES, R, figures, fitted
from smr_client.disclosure import holds
from smr_common.errors import SmrError
from smr_common.protocol.commands import describe_command
from smr_common.protocol.further_fits import subgroup_fits
from smr_common.protocol.job import Command
from smr_common.protocol.messages import Describe, Description, Notice
from smr_common.protocol.options import make_fit
from smr_common.refusals import Hold
from smr_server._inference.meta_analysis import between_variance

SUBGROUPS = {
    "sex": ("event ~ treated + age + stage", "sex", {"family": "binomial"}),
    "stage": ("event ~ treated + age + stage", "stage", {"family": "binomial"}),
    "arms": ("score ~ arm + sex + age", "sex", {}),
    "cox": ("Surv(time, cause == 1) ~ treated + age", "age > 60", {}),
}


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("case", SUBGROUPS)
def test_effects_in_subgroups_are_those_of_r(case, pool):
    formula, factor, options = SUBGROUPS[case]
    (found,), expected = fitted(formula, pool=pool, subgroups=factor, **options)[1].subgroups, R["subgroups"][case]
    assert figures(found.effects, "estimate") == pytest.approx(expected["estimate"], abs=1e-4)
    assert figures(found.effects, "std_error") == pytest.approx(expected["std_error"], rel=1e-3)
    assert (found.factor, found.df) == (factor, expected["df"])
    assert found.statistic == pytest.approx(expected["statistic"], rel=2e-3)
    assert found.p_value == pytest.approx(expected["p_value"], rel=3e-3)


def test_each_category_of_a_multinomial_model_has_its_own_effect():
    (found,) = fitted("grade ~ treated", family="multinomial", subgroups="sex")[1].subgroups
    men = fitted("grade ~ treated", family="multinomial", where="sex == 'm'")[1].coefficients[1::2]
    assert [(each.level, each.term) for each in found.effects[2:]] == [("m", row.term) for row in men]
    assert figures(found.effects[2:], "estimate") == pytest.approx(figures(men, "estimate"), abs=1e-3)
    assert found.df == 2


def test_a_level_without_controls_has_no_effect_and_spoils_no_other():
    frames = [own[(own.stage > 1) | (own.treated == 1)] for own in SITES]
    result = fitted("score ~ treated", frames, subgroups="stage")[1]
    alone = fitted("score ~ treated", frames, where="stage == 3")[1].coefficients[1]
    first, _, third = result.subgroups[0].effects
    assert np.isnan(first.estimate) and third.estimate == pytest.approx(alone.estimate)
    assert result.subgroups[0].df == 1 and "have no effect in 1" in result.warnings[-1]


def test_a_refused_factor_is_left_out_by_name():
    result = fitted("score ~ treated", subgroups="sex, cut(age, c(0, 31, 200)), stage")[1]
    assert figures(result.subgroups, "factor") == ["sex", "stage"]
    assert result.warning_codes[-1] == "left-out" and "`cut(age, c(0, 31, 200))`" in result.warnings[-1]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ arm * age", {"subgroups": "sex"}, "also in `arm:age`"),
        ("y ~ age + I(age^2)", {"subgroups": "sex"}, "no one effect"),
        ("y ~ ns(age, df = 3)", {"subgroups": "sex"}, "is a curve"),
        ("y ~ sex + arm", {"subgroups": "sex"}, "Put the treatment first"),
        ("y ~ 1", {"subgroups": "sex"}, "Put the treatment first"),
        ("y ~ 0 + arm", {"subgroups": "sex"}, "intercept"),
        ("y ~ arm + site()", {"by_site": True}, "Leave site"),
        ("y ~ arm", {"by_site": True, "method": "mr"}, "needs smr-exact"),
        ("y ~ x", {"by_site": True, "epsilon": 1, "bounds": "x=0:1,y=0:1"}, "does not support --by-site"),
    ],
)
def test_options_that_would_mislead_are_refused(formula, options, words):
    with pytest.raises(SmrError, match=words):
        make_fit(formula, **options)


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [("logit", "event ~ treated + age", {"family": "binomial"}), ("cox", "Surv(time, cause == 1) ~ treated + age", {})],
)
def test_the_meta_analysis_is_that_of_metafor(case, formula, options):
    terms, expected = fitted(formula, by_site=True, **options)[1].meta_analysis, R["by_site"][case]
    (found,) = (own for own in terms if own.term == "treated")
    for ours, theirs in (("estimate", "own"), ("std_error", "errors"), ("weight", "weights")):
        assert figures(found.sites, ours) == pytest.approx(expected[theirs], abs=2e-4)
    for name in ("estimate", "std_error", "p_value", "tau2", "i2", "q", "q_p_value"):
        assert getattr(found, name) == pytest.approx(expected[name], rel=3e-3)


@pytest.mark.parametrize("case", R["rma"], ids=lambda case: f"{len(case['y'])} sites")
def test_tau2_is_that_of_metafor_in_any_unit(case):
    for unit in (1.0, 1e-6, 1e5):
        found = between_variance(unit * np.array(case["y"]), unit**2 * np.array(case["v"])) / unit**2
        assert found == pytest.approx(case["tau2"], rel=1e-5, abs=1e-8)


def test_one_site_is_its_own_meta_analysis():
    result = fitted("score ~ treated", SITES[:1], by_site=True)[1]
    own, row = result.meta_analysis[1], result.coefficients[1]
    assert (own.estimate, own.std_error, own.tau2, own.i2) == pytest.approx((row.estimate, row.std_error, 0, 0))


def test_a_site_without_a_fit_of_its_own_is_left_out_by_name():
    separated, women = SITES[0].assign(event=SITES[0].event * SITES[0].treated), SITES[1].assign(sex="f")
    result = fitted("event ~ treated + sex", [separated, women, *SITES[2:]], family="binomial", by_site=True)[1]
    assert {site.name for own in result.meta_analysis for site in own.sites} == {"s2", "s3"}
    left_out = [text for code, text in zip(result.warning_codes, result.warnings, strict=True) if code == "left-out"]
    assert [text[:2] for text in left_out] == ["s0", "s1"] and "one level" in left_out[1]


def test_a_coefficient_against_another_reference_is_not_pooled():
    frames = [SITES[0][SITES[0].arm != "control"], SITES[1][SITES[1].arm != "low"], *SITES[2:]]
    result = fitted("score ~ arm * sex + age", frames, by_site=True)[1]
    entries = {own.term: figures(own.sites, "name") for own in result.meta_analysis}
    assert entries["age"] == ["s0", "s1", "s2", "s3"]
    assert entries["armlow"] == ["s2", "s3"]
    assert entries["armhigh"] == entries["sexm"] == entries["(Intercept)"] == ["s1", "s2", "s3"]


def test_the_rules_apply_at_a_sites_own_estimate():
    """One outlier holds little of the residuals about the pooled line, and most of those about the site's own."""
    exact = SITES[3].assign(score=0.1 * SITES[3].age + 50 * (np.arange(300) == 0) + 200)
    result = fitted("score ~ age", [*SITES[:3], exact], by_site=True, blocks=1)
    assert figures(result[1].meta_analysis[1].sites, "name") == ["s0", "s1", "s2"]
    assert "max-row-share" in result[1].warnings[-1]


def test_one_approval_covers_the_further_fits_and_nothing_else(tmp_path):
    site, sites = SiteUnderTest(tmp_path, ROWS, approval="manual"), ("other", "s")
    asked = make_fit("score ~ treated", subgroups="sex", by_site=True)
    command, (within,) = Command(b"1", asked, asked, sites), subgroup_fits(asked)

    def ask(task, sites):
        site.current = site.job(task, sites=sites, command=command)
        return site.ask(site.current, 0, Describe())

    assert ask(asked.alone, sites) == Notice(Hold.MANUAL)
    assert "subgroups by sex; and at each site alone" in describe_command(command)
    holds.decide(site.state, site.current.id, approve=True)
    assert ask(within.fit, ("s",)) == ask(replace(asked.alone, level=0.9), ("s",)) == Notice(Hold.MANUAL)
    assert isinstance(ask(asked.alone, ("s",)), Description) and isinstance(ask(within.fit, sites), Description)
    assert ask(asked.alone, ("s",)) == Notice(Hold.MANUAL)


def test_an_ordinal_models_own_estimates_are_those_of_each_site():
    formula = "factor(stage) ~ treated + age"
    treated = fitted(formula, family="ordinal", by_site=True)[1].meta_analysis[0]
    own = [fitted(formula, [rows], family="ordinal")[1].coefficients[0].estimate for rows in SITES]
    assert treated.term == "treated" and figures(treated.sites, "estimate") == pytest.approx(own)


def test_without_an_intercept_the_levels_that_take_its_place_are_not_pooled_across_references():
    frames = [*SITES[:3], SITES[3].query("arm != 'control'")]
    found = fitted("score ~ 0 + sex + arm + age", frames, by_site=True)[1].meta_analysis
    assert {own.term: len(own.sites) for own in found} == {"sexf": 3, "sexm": 3, "armhigh": 3, "armlow": 3, "age": 4}


def test_an_interaction_that_is_written_first_is_not_passed_over_for_a_later_term():
    with pytest.raises(SmrError, match="Put the treatment first"):
        make_fit("event ~ treated:sex + age", subgroups="stage")
