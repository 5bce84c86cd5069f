"""`evaluate` against R and statsmodels, and attempts to read one row from it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import mannwhitneyu

import smr_server
from describing import FLCHAIN, evaluate, evaluation, flchain, parties_of, run_at, runs
from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_common.errors import SmrError
from smr_common.kinds.evaluate.releases import read_sums
from smr_common.protocol.messages import Describe, Query
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from smr_server._analyst.choosing import evaluation_of
from smr_server._kinds.evaluate.report import report_html
from support import patients, pooled
from tests.harness.in_process import NO_RULES, run_job

BINOMIAL = sm.families.Binomial()


def area(y, score):
    return mannwhitneyu(score[y == 1], score[y == 0]).statistic / ((y == 1).sum() * (y == 0).sum())


def bins_told(task, frame, **setting):
    (site,) = parties_of(task, [frame], **setting)
    run_job(task, [site])
    return read_sums(site.answers[-1][1], len(frame))


@pytest.mark.parametrize("formula", FLCHAIN["models"])
@pytest.mark.parametrize("pool", [False, True])
def test_auc_and_brier_score_of_5000_real_rows_agree_with_r(formula, pool):
    frames, expected = runs(flchain().iloc[FLCHAIN["rows"]], 4), FLCHAIN["models"][formula]
    result = evaluate(evaluation([pd.concat(frames)], formula, family="binomial"), frames, pool=pool)
    assert result.auc == pytest.approx(expected["auc"], abs=0.005)
    assert result.auc_std_error == pytest.approx(expected["auc_std_error"], rel=0.1)
    assert result.brier == pytest.approx(expected["brier"], rel=5e-4)
    assert sum(own.rows for own in result.bins) == result.rows == 5_000


def test_an_external_site_shows_its_own_miscalibration():
    inside, outside = patients(3_000, 1), patients(3_000, 2)
    outside["event"] |= np.arange(3_000) % 4 == 0
    formula = "event ~ age + dose + arm"
    result = evaluate(task := evaluation([inside], formula, family="binomial"), [inside, outside])
    model = pooled(formula, inside, BINOMIAL)
    for site, frame, external in zip(result.sites, (inside, outside), (False, True), strict=True):
        p = model.predict(frame)
        assert (site.external, site.observed) == (external, frame.event.mean())
        assert site.fitted == pytest.approx(p.mean()) and site.auc == pytest.approx(area(frame.event, p), abs=0.002)
        ordered, stops = frame.event[p.sort_values().index].to_numpy(), np.cumsum([own.rows for own in site.bins])
        events = [part.sum() for part in np.split(ordered, stops[:-1])]
        assert [own.observed * own.rows for own in site.bins] == pytest.approx(events, abs=2.001)
    assert len(result.bins) == 10 and "s1 (external)" in result.text() and "ROC" in report_html(task, result, None)


@pytest.mark.parametrize(
    ("formula", "family", "reference"),
    [
        ("creatinine ~ age + sex", "gamma", sm.families.Gamma()),
        ("age ~ log(kappa)", "gaussian", sm.families.Gaussian()),
    ],
)
@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_mean_residuals_by_bins_are_those_of_statsmodels(formula, family, reference):
    frame = flchain().query("not creatinine > 4")
    result = evaluate(task := evaluation([frame], formula, family=family), [frame], pieces=3)
    model = pooled(formula.replace("log", "np.log"), frame, reference)
    ordered = model.resid_response[model.fittedvalues.sort_values().index].to_numpy()
    parts = np.split(ordered, np.cumsum([own.rows for own in result.bins])[:-1])
    errors = np.array([pd.Series(part).sem() for part in parts])
    apart = np.array([own.residual - part.mean() for own, part in zip(result.bins, parts, strict=True)])
    assert np.abs(apart / errors).max() < 0.2 and result.residual == pytest.approx(ordered.mean(), abs=1e-4)
    assert [own.std_error for own in result.bins] == pytest.approx(errors, rel=0.01)
    assert result.rmse == pytest.approx(np.sqrt(np.mean(ordered**2))) and result.auc is None
    assert "Mean residual" in report_html(task, result, None)


def test_trials_and_weights_count_as_repeated_rows():
    frame = patients(2_000, 1).assign(times=np.arange(2_000) % 3 + 1)
    repeated = frame.loc[frame.index.repeat(frame.times)].reset_index()
    p = pooled("event ~ age + dose", repeated, BINOMIAL).fittedvalues
    counted = frame.assign(yes=frame.event * frame.times, no=(1 - frame.event) * frame.times)
    for formula, options in (("event ~ age + dose", {"weights": "times"}), ("cbind(yes, no) ~ age + dose", {})):
        result = evaluate(evaluation([counted], formula, family="binomial", **options), runs(counted, 2))
        assert result.auc == pytest.approx(area(repeated.event, p), abs=0.002)
        assert result.brier == pytest.approx(((repeated.event - p) ** 2).mean(), rel=5e-4)


def test_a_level_or_kind_that_the_fit_did_not_see_is_named_and_a_filter_gets_round_it():
    inside, outside = patients(400, 1).query("arm != 'low'"), patients(400, 2)
    task = evaluation([inside], "score ~ age + arm")
    with pytest.raises(SmrError, match=r"s1 has the level 'low' of `arm`.*--where") as raised:
        evaluate(task, [inside, outside])
    assert raised.value.code == "unseen-level"
    with pytest.raises(SmrError, match="`age` is text at s0, but the fit took it as a number"):
        evaluate(task, [inside.assign(age=inside.arm)])
    filtered = evaluate(evaluation([inside], "score ~ age + arm", where="arm != 'low'"), [outside])
    assert filtered.rows == (outside.arm != "low").sum()


def test_a_mixed_model_is_scored_without_its_intercepts():
    frame = patients(600, 1).assign(ward=np.arange(600) % 30)
    frame["score"] += frame.ward % 3
    mixed = make_fit("score ~ age + (1 | ward)")
    fitted = run_job(mixed, parties_of(mixed, [frame]))
    result = evaluate(evaluation_of(mixed, fitted), [frame])
    intercept, slope = (row.estimate for row in fitted.coefficients)
    assert result.rmse == pytest.approx(np.sqrt(((frame.score - intercept - slope * frame.age) ** 2).mean()))
    assert "Random intercepts" in result.warnings[0]


def test_coefficients_that_single_out_a_row_give_no_bin_with_a_lone_outcome():
    frame = patients(600, 1)
    task = replace(evaluation([frame], "event ~ age", family="binomial"), coefficients=(-frame.age.max() + 0.005, 1.0))
    bins, ranking = bins_told(task, frame)
    assert bins.rows.min() >= 20 and min(bins.outcome.min(), (bins.weight - bins.outcome).min()) >= 3
    assert ranking.histogram[:, 1].min() >= 3 and len(bins.squares) == 1


def test_an_outlying_response_is_not_a_bins_mean_residual():
    frame = patients(600, 1)
    task = evaluation([frame], "score ~ age")
    frame.loc[7, "score"] = 40.0
    unguarded, _ = bins_told(task, frame, rules=NO_RULES)
    assert unguarded.squares.max() ** 0.5 == pytest.approx(40, rel=0.05)
    bins, _ = bins_told(task, frame)
    assert bins.squares.max() ** 0.5 > 41 and bins.rows[bins.squares.argmax()] > 80
    frame.loc[7, "score"] = 4_000.0
    with pytest.raises(SmrError, match="max-row-share"):
        bins_told(task, frame)


def test_bins_count_people():
    people = patients(150, 1).assign(id=np.arange(150))
    frame = pd.concat([people] * 8)
    task = evaluation([frame], "event ~ age + dose", family="binomial")
    assert bins_told(task, frame)[0].rows.min() < 20 * 8 <= bins_told(task, frame, unit="id", pieces=3)[0].rows.min()


def test_the_aggregator_can_change_neither_coefficients_nor_levels_nor_bins(tmp_path):
    site, fit = SiteUnderTest(tmp_path, patients(300, 1)), make_fit("event ~ age + arm", family="binomial")
    task = evaluation_of(fit, run_at(site, fit))
    plan = task.plan(1)
    reordered = replace(plan, variables=((), plan.variables[1][::-1]))
    for question in (Query(plan, 1, "bins", (np.ones(4),)), Query(reordered, 1, "bins"), Query(plan, 0, "bins")):
        site.ask(job := site.job(task), 0, Describe())
        assert site.ask(job, 1, question).reason is Code.BAD_REQUEST
    assert run_at(site, task).rows == 300


def test_a_pool_with_tiny_members_evaluates_through_its_real_gates(tmp_path):
    frame = patients(300, 1)
    task = evaluation([frame], "event ~ age + arm", where="dose > 0.1", family="binomial")
    pool = PoolUnderTest(tmp_path, [frame[:2], frame[2:], patients(5, 2).assign(dose=0.0)])
    pool.sites["m0"].set_policy(min_block_rows=60)
    found = pool.run(task)
    p = pooled("event ~ age + arm", frame, BINOMIAL).fittedvalues
    assert found["auc"] == pytest.approx(area(frame.event, p), abs=0.005)
    assert min(own["rows"] for own in found["bins"]) >= 60 and found["sites"][0]["members"] == ["m0", "m1", "m2"]


def test_the_command_and_the_api_validate_at_a_site_outside_the_fit(clinics, clinic_frames, tmp_path):
    with smr_server.connect(clinics.home) as federation:
        fit = federation.fit("event ~ age + arm", family="binomial", sites="north")
        own = federation.evaluate(fit)
    assert own.auc == pytest.approx(area(clinic_frames["north"].event, fit.predict(clinic_frames["north"])), abs=0.005)
    assert set(own.to_frame().site) == {"Overall", "north"}
    done = clinics.server("evaluate", fit.job, "--sites", "south", "--json", "--report", tmp_path / "e.html")
    result, south = json.loads(done.stdout), clinic_frames["south"]
    assert result["external"] and result["auc"] == pytest.approx(area(south.event, fit.predict(south)), abs=0.005)
    assert "Calibration" in (tmp_path / "e.html").read_text()
    clinics.server("export", result["job"], "--out", tmp_path / "t.json")
    assert "south (external)" in clinics.server("verify", tmp_path / "t.json").stdout


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("visits ~ factor(arm, labels = c('a', 'b', 'c')) + offset(-0.3 * dose)", {"family": "negative-binomial"}),
        ("score ~ age * arm + I(2 * age)", {"cluster": "ward"}),
        ("score ~ age + (1 | ward)", {}),
        ("arm == 'low' ~ I(age > 50) + dose", {"family": "binomial", "link": "probit"}),
    ],
)
def test_a_fit_is_evaluated_on_its_very_rows_and_is_not_held(tmp_path, formula, options):
    site = SiteUnderTest(tmp_path, patients(600, 1).assign(ward=[np.nan, *np.arange(599) % 25]))
    fitted = run_at(site, fit := make_fit(formula, **options))
    result = run_at(site, evaluation_of(fit, fitted))
    assert result.rows == fitted.rows == (599 if "ward" in formula + str(options) else 600)
    assert abs(result.residual) < 0.02


def test_an_outlier_that_no_bin_can_hide_ends_a_pools_job_within_its_turns():
    frame = patients(3_000, 1)
    task = evaluation([frame], "score ~ age")
    frame.loc[7, "score"] = 1e5
    (pool,) = parties_of(task, runs(frame, 3), pool=True)
    with pytest.raises(SmrError, match="max-row-share"):
        run_job(task, [pool])
    assert pool.exchanges < 70
