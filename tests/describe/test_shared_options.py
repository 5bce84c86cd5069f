"""What `describe` and `survival` take as a fit does: complete rows, fitted(), and advice on groups."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import smr_server
from describing import description, parties_of, run_at, runs
from played import SiteUnderTest
from played_study import StudyUnderTest
from probes import staff
from smr_client.operator_tools.plain_words import analysis_words
from smr_common.choices import LinkName
from smr_common.formula.linear_predictor import fitted_mean
from smr_common.formula.parser import parse_formula
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.conventions import unusual_parts
from smr_common.protocol.messages import Notice
from smr_common.protocol.resolution import fitted_writer
from smr_common.protocol.wire.jobs import task_digest
from smr_common.refusals import Hold
from smr_server import SmrError
from smr_server._analyst.commands import CommandSigner
from smr_server._study.outcome import AnalysisOutcome, StudyRecord
from smr_server._study.paper.contents import paper_of
from support import patients
from tests.harness.in_process import run_job

PLAN = """\
version: 1
name: trial
pool: POOL
variables:
  age: {kind: number}
  dose: {kind: number}
  event: {kind: number}
  bmi: {kind: number}
derived:
  score: fitted("chance")
analyses:
  balance: {describe: [score], by: event, complete: [bmi], tests: true}
  chance: {fit: event ~ age + dose, family: binomial, complete: [bmi]}
  curve: {survival: 'Surv(dose, event) ~ 1', complete: [bmi]}
"""


def with_gaps(rows, seed, gaps):
    return patients(rows, seed).assign(bmi=np.where(np.arange(rows) < gaps, np.nan, 20 + np.arange(rows) % 9))


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: description("age", **options),
        lambda **options: description("age", epsilon=1, bounds="age=0:100", **options),
        lambda **options: make_survival("Surv(dose, event) ~ arm", **options),
    ],
)
def test_complete_rows_travel_as_a_filter(make):
    written_out = make(where="(age < 40 | age > 60) & !is.na(bmi) & !is.na(arm)")
    assert task_digest(make(where="age < 40 | age > 60", complete="bmi,arm")) == task_digest(written_out)


def test_complete_rows_avoid_the_hold_on_similar_rows(tmp_path):
    site = SiteUnderTest(tmp_path, with_gaps(300, 1, gaps=1))
    assert site.describe("score ~ bmi").rows == 299
    assert run_at(site, make_survival("Surv(dose, event) ~ arm")) == Notice(Hold.SIMILAR_ROWS)
    assert run_at(site, make_survival("Surv(dose, event) ~ arm", complete="bmi")).rows == 299
    assert run_at(site, description("age", by="bmi")).rows == 299
    assert run_at(site, description("age")) == Notice(Hold.SIMILAR_ROWS)
    assert run_at(site, description("age", complete="bmi")).rows == 299


def test_a_refused_curve_names_its_groups(clinics):
    with smr_server.connect(clinics.home) as federation, pytest.raises(SmrError, match="group of `arm` and `visits`"):
        federation.survival("Surv(dose, event) ~ arm + visits")


def test_a_pool_that_refuses_curves_names_groups_only_if_there_are_any():
    rows = patients(300, 1).assign(event=np.arange(300) < 2)
    for groups in ("arm", "1"):
        task = make_survival(f"Surv(dose, event) ~ {groups}")
        with pytest.raises(SmrError, match="too few") as refused:
            run_job(task, parties_of(task, runs(rows, 3), pool=True))
        assert ("small group of `arm`" in str(refused.value)) == (groups == "arm")


def test_fitted_is_written_into_a_description_and_stays_unusual(clinics, all_patients):
    chance = smf.logit("event ~ age + dose", all_patients).fit(disp=0).predict()
    mean = f'fitted("{clinics.fit("event ~ age + dose", family="binomial")["job"]}")'
    signer = CommandSigner(clinics.session, (), None, lambda signed: signed.job.task, print)
    task = signer.describe(mean, DescribeOptions.read({"where": f"{mean} > 0.3"}))
    assert len(unusual_parts(task)) == 2
    table = run_job(task, parties_of(task, runs(all_patients, 2)))
    assert (table.columns[0].name, table.rows) == (mean, (chance > 0.3).sum())
    assert table.columns[0].groups[0].mean == pytest.approx(chance[chance > 0.3].mean(), abs=1e-3)
    with pytest.raises(SmrError, match="0123456789ab"):
        signer.describe('fitted("0123456789ab")', DescribeOptions())


@pytest.mark.parametrize("asked", [{"columns": 'fitted("a")'}, {"columns": "pay", "where": 'fitted("a") < 0.5'}])
def test_forged_coefficients_that_single_out_a_person_are_held(tmp_path, asked):
    site, formula = SiteUnderTest(tmp_path, staff(), expressions="any"), parse_formula("ill ~ height + I(height^2)")
    spike = [10 - 1e4 * 171.3**2, 2e4 * 171.3, -1e4]  # Nearly 1 at this height, and 0 at any other.
    task = description(**asked).changed(fitted_writer(lambda _: fitted_mean(formula, [(), ()], spike, LinkName.LOGIT)))
    assert run_at(site, task) == Notice(Hold.SINGLES_OUT)


@pytest.mark.parametrize("pool", [False, True])
def test_a_study_describes_a_propensity_score_and_its_paper_says_so(tmp_path, pool):
    whole = with_gaps(450, 1, gaps=10)
    played = StudyUnderTest(tmp_path, runs(whole, 3) if pool else [whole], PLAN.replace("POOL", str(pool).lower()))
    plan, rows = played.study.plan, whole.dropna()
    assert [finding.code for finding in played.approve()[0].analyses["balance"].findings] == [Hold.UNUSUAL_EXPRESSION]
    assert "builds on the model of “chance”" in analysis_words(plan.analyses["balance"])
    results = {name: played.run(name).with_remarks(plan.analyses[name].task) for name in plan.order()}
    assert {result.rows for result in results.values()} == {440}
    chance = smf.logit("event ~ age + dose", rows).fit(disp=0).predict(rows).groupby(rows.event).mean()
    assert [group.mean for group in results["balance"].columns[0].groups] == pytest.approx(list(chance), abs=2e-3)
    paper = paper_of(
        StudyRecord(played.study, {name: AnalysisOutcome("done", results[name]) for name in plan.analyses})
    )
    assert "Fitted values from Table 2 were taken as known (Table 1)" in paper.methods
    (table,) = paper.sections[0].tables
    assert table.rows[0][-2] == "p" and "Welch" in table.notes[0] and "Welch" in paper.methods
    assert "chi-squared" not in paper.methods and "!is.na(bmi)" in table.caption
