import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from in_process_sources import InProcessSources
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Model, frame_of
from smr_client.design.survey import join_surveys, survey_frame
from smr_common.errors import SmrError
from smr_common.formula.remarks import differences_from_r, pooled_constants
from smr_common.formula.signatures import width_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column
from smr_common.protocol.agreement import agree
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.job import Job
from smr_common.protocol.options import make_fit
from smr_common.protocol.resolution import Draft, resolve_fit
from smr_common.protocol.wire.jobs import sign_job
from support import R, r_data
from tests.harness.in_process import NO_RULES, piece_of

FEW = r_data()[["x", "z", "age", "a", "flag", "odd name", "y", "cost"]]
HALVES = [FEW[:300], FEW[300:]]


def resolved(formula, frames=HALVES, revision=2, **options):
    sources = InProcessSources(frames, NO_RULES, revision)
    return resolve_fit(Draft(formula, FitOptions.read(options)), sources), sources


@pytest.mark.parametrize("expected", R["resolved"], ids=lambda design: design["formula"])
def test_what_the_data_settle_is_as_in_r(expected):
    model = Model(resolved(expected["formula"])[0], "here")
    frame = frame_of(model, piece_of(FEW))
    survey = join_surveys([survey_frame(model, frame, 200)])
    design = DesignInfo(model, agree(model.fit, {"here": survey.description(1, 0)}, 1), survey, 3)
    x = design.matrix(design.rows(frame)).dense_rows()[:, :-1]
    assert list(design.layout.names) == expected["names"]
    assert len(x) == expected["rows"]
    assert np.cos(np.arange(1, len(x) + 1)) @ x == pytest.approx(expected["sums"], rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "jobs", "revision"),
    [
        ("y ~ a/x + (age > 50) + I(x**2)", {"weights": "odd name", "where": "x > 0 && flag"}, [], 1),
        ("y ~ .", {"weights": "1 / age"}, ["columns"], 1),
        ("y ~ scale(x) + poly(age, 2, raw = FALSE) + I(x - mean(x))", {}, ["moments"], 2),
        ("y ~ scale(x, 1, 2)", {}, [], 2),
    ],
)
def test_a_fit_asks_for_no_more_than_it_needs(formula, options, jobs, revision):
    fit, sources = resolved(formula, **options)
    assert (sources.asked, fit.revision) == (jobs, revision)


def test_constants_come_from_the_rows_that_pass_the_filter():
    fit, _ = resolved("y ~ scale(age)", where="x > mean(x)")
    rows = FEW[FEW.x.gt(FEW.x.mean())]
    assert pooled_constants(fit.expressions()) == {
        "scale(age)": {"center": pytest.approx([rows.age.mean()]), "scale": pytest.approx([rows.age.std()])},
        "mean(x)": {"value": pytest.approx([FEW.x.mean()])},
    }


def test_the_dot_keeps_to_what_every_site_has_and_says_what_it_leaves_out():
    other = HALVES[1].drop(columns="cost").rename(columns={"age": "AGE", "odd name": "odd_name"}).assign(extra=1.0)
    fit, sources = resolved("Y ~ . - Flag - z", [HALVES[0], other])
    assert [*map(spell, fit.formula.variables)] == ["x", "age", "a", "`odd name`"]
    (warning,) = sources.warnings
    assert "cost" in warning and "extra" in warning


def test_the_dot_leaves_out_the_columns_that_group_the_rows():
    fit, _ = resolved("Surv(age, flag) ~ . + strata(a)", [FEW[["age", "flag", "a", "x"]]], family="cox")
    assert fit.formula.variables == (Column("x"),)


def test_a_groupings_labels_are_not_asked_for_with_the_moments():
    frame = FEW.assign(ward=[f"w{row}" if row % 10 else "" for row in range(600)])
    sources = InProcessSources([frame])
    resolve_fit(Draft("Surv(age, flag) ~ scale(x)", FitOptions.read({"family": "cox", "cluster": "ward"})), sources)
    assert sources.asked == ["moments"]  # Its 541 labels would have been refused.


@pytest.mark.parametrize("name", ["n-obs", "weight (kg)", "2020", "x/z", "w%", "TRUE", "survey weight", "`n-obs`"])
def test_weights_that_are_a_columns_name_stay_that_column(name):
    fit, _ = resolved("y ~ x", [FEW.assign(**{name.strip("`"): 1.0})], weights=name)
    assert fit.weights == Column(name.strip("`"))


def test_other_weights_are_an_expression():
    assert spell(resolved("y ~ x", weights="x/z")[0].weights) == "x/z"
    with pytest.raises(SmrError, match="did you mean sqrt"):
        resolved("y ~ x", weights="1/sqr(z)")


def test_a_column_hides_the_constant_of_its_name():
    fit, _ = resolved("y ~ I(x == T) + I(pi * x) + (flag == F)", [FEW.assign(T=1.0, pi=2.0, f=3.0)])
    assert fit.columns() == ["y", "x", "T", "pi", "flag"]


def test_a_prefix_gives_way_to_an_earlier_release():
    formula = "y ~ splines::ns(x, Boundary.knots = c(-1, 1))"
    assert "splines::" in resolved(formula)[0].title()
    fit, sources = resolved(formula, revision=1)
    assert (fit.revision, fit.title()) == (1, formula.replace("splines::", ""))
    assert "prefixes" in sources.warnings[0]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ scale(0 * x + 0.1)", "scales a constant"),
        ("y ~ poly(age %% 3, 3, raw = FALSE)", "too few distinct"),
        ("y ~ scale(a)", "wrong-kind"),
        ("y ~ scale(log(x))", "not-finite"),
        ("y ~ I(x - mean(3))", "needs a column"),
    ],
)
def test_constants_that_do_not_exist_are_refused(formula, words):
    with pytest.raises(SmrError, match=words):
        resolved(formula)


def test_a_call_without_its_constants_cannot_be_sent():
    with pytest.raises(SmrError, match="figures from other jobs"):
        sign_job(Job(b"", "ada", ("s",), 1, make_fit("y ~ log(scale(x))")), Ed25519PrivateKey.generate())


def test_an_operator_sees_the_constants_that_a_name_leaves_out():
    fit, _ = resolved("y ~ scale(age)")
    assert fit.title() == "y ~ scale(age)"
    assert f".center = {FEW.age.mean():.6f}"[:-1] in fit.describe()


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("poly(x, 3)", "orthogonal"),
        ("poly(x, 3, raw = TRUE)", None),
        ("relevel(k, 2)", 'ref = "2"'),
        ("relevel(k, 3)", None),
    ],
)
def test_a_difference_from_r_or_from_what_was_likely_meant_is_remarked_on(term, words):
    remarks = differences_from_r(make_fit(f"y ~ {term}").expressions(), {term: ("1", "0", "2")})
    assert [words in remark for remark in remarks] == [True] * bool(words)


def test_splines_take_their_knots_from_one_job_and_no_end_is_an_extreme():
    sources = InProcessSources(HALVES)
    fit = resolve_fit(
        Draft("y ~ ns(x, df = 4) + bs(cost, df = 5) + ns(age, knots = c(19, 50)) + ns(z, 2)", FitOptions.read({})),
        sources,
    )
    found = pooled_constants(fit.expressions())
    assert sources.asked == ["describe"]
    assert [*map(width_of, fit.formula.variables)] == [4, 5, 3, 2]
    for name, values, shares in (
        ("ns(x, df = 4)", FEW.x, [0.25, 0.5, 0.75]),
        ("bs(cost, df = 5)", FEW.cost, [1 / 3, 2 / 3]),
    ):
        assert [(values <= knot).mean() for knot in found[name]["knots"]] == pytest.approx(shares, abs=0.03)
        low, high = found[name]["Boundary.knots"]
        assert values.min() < low < values.quantile(0.06) and values.quantile(0.94) < high < values.max()
    assert found["ns(age, knots = c(19, 50))"]["Boundary.knots"][0] < 19
    assert "knots under `constants`" in differences_from_r(fit.expressions(), {})[0]


@pytest.mark.parametrize(("term", "words"), [("ns(age %% 2, df = 6)", "coincide"), ("ns(a, df = 3)", "no quantiles")])
def test_a_spline_of_few_values_is_refused(term, words):
    with pytest.raises(SmrError, match=words):
        resolve_fit(Draft(f"y ~ {term}", FitOptions.read({})), InProcessSources(HALVES))


@pytest.mark.parametrize("term", ["scale(age)", "ns(age, df = 3)", "I(age - mean(age))"])
def test_a_fit_with_noise_launches_no_exact_job(term):
    sources = InProcessSources(HALVES)
    with pytest.raises(SmrError, match="exact figures"):
        resolve_fit(
            Draft(f"flag ~ {term}", FitOptions.read({"family": "binomial", "epsilon": 1, "bounds": "age=18:100"})),
            sources,
        )
    assert not sources.asked
