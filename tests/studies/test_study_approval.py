"""What one approval of a study covers, and that a cheating analyst or aggregator gets nothing beyond it."""

import json
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from played_study import StudyUnderTest
from smr_client.disclosure import audit, holds, study_decisions
from smr_client.disclosure.expression_ledger import exposure
from smr_client.disclosure.pinned_pool import pin
from smr_client.operator_tools.account import exposed_by_job
from smr_client.operator_tools.exposed_people import find_exposed
from smr_common.errors import SmrError
from smr_common.generated import study_pb2
from smr_common.identity.pools import Pool
from smr_common.protocol.messages import Catalogue, Describe, Description, Notice
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.refusals import Code, Hold
from smr_common.runtime.documents import to_json
from smr_common.study.proposal import Standing, open_study
from smr_server._results.result import Result
from support import assert_matches, patients, pooled, write_site

PLAN = """\
version: 1
name: trial
variables:
  id: {kind: group}
  age: {kind: number}
  dose: {kind: number}
  arm: {kind: factor, levels: [control, high, low]}
  event: {kind: number}
  score: {kind: number}
  visits: {kind: number}
  bmi: {kind: number}
analyses:
  chance: {fit: event ~ age + arm, family: binomial}
  weighted: {fit: score ~ arm, weights: 1 / fitted("chance")}
  check: {evaluate: chance}
  curved: {fit: 'score ~ ns(age, df = 3) + scale(dose)'}
"""
HEAD = PLAN.partition("analyses:")[0]
FINDINGS = """analyses:
  plain: {fit: score ~ age}
  nearly: {fit: score ~ age + bmi}
  again: {fit: visits ~ bmi}
  odd: {fit: score ~ sin(scale(age))}
  oldest: {fit: score ~ arm, where: age < 99}
  few: {fit: score ~ 1, where: age > 99}
"""


def rows(seed=1, count=300):
    """One person lacks bmi, and another is by far the oldest."""
    frame = patients(count, seed).assign(
        id=np.arange(count), bmi=np.random.default_rng(100 + seed).normal(26, 3, count)
    )
    if seed == 1:
        frame.loc[5, "bmi"], frame.loc[9, "age"] = np.nan, 100
    return frame


def three():
    return [rows(seed, 120) for seed in (1, 2, 3)]


def released(site):
    return site.state.query("SELECT count(*) FROM jobs WHERE described")[0][0]


@pytest.fixture(scope="module")
def approved(tmp_path_factory):
    """A site that would otherwise answer nothing."""
    played = StudyUnderTest(tmp_path_factory.mktemp("study"), [rows()], PLAN, jobs="studies", approval="manual")
    played.approve()
    assert isinstance(played.run("chance"), Result)
    return played


def test_one_approval_admits_each_job_that_the_plan_needs(approved):
    frame = rows()
    chance = pooled("event ~ age + arm", frame, sm.families.Binomial())
    weighted = pooled("score ~ arm", frame, sm.families.Gaussian(), var_weights=1 / chance.fittedvalues)
    assert_matches(to_json(approved.run("weighted")), weighted)
    assert all(isinstance(approved.run(name), Result) for name in ("check", "curved"))
    assert holds.pending(approved.site.state) == []


def test_with_jobs_studies_nothing_else_is_answered_on_the_rows(approved):
    site = approved.site
    assert site.describe("event ~ age + arm", family="binomial", sites=("m0",)).reason is Code.NOT_IN_STUDY
    site.set_policy(jobs="studies")
    assert isinstance(site.describe(None, sites=("m0",)), Catalogue)
    site.set_policy(jobs="studies", approval="manual")


def moved(figures):
    return replace(figures, numbers=tuple(tuple(x + 0.25 for x in own) for own in figures.numbers))


def task_of(played, analysis="chance"):
    return played.study.plan.analyses[analysis].task


def with_other_constants(played, analysis):
    """The true figures, beside a task that does not follow from them."""
    true, other = played.last_job(analysis).job, played.last_job(analysis, change_last(analysis)).job
    return played.job(analysis, other.task, true.study.figures)


def change_last(analysis):
    """For `curved` only the knots, which the last job before it fetches."""
    return lambda figures: moved(figures) if analysis != "curved" or len(figures.numbers[0]) == 4 else figures


def of_another_job(played):
    """A sound fit of the same study, but not the one that `weighted` names."""
    other = played.last_job("weighted")
    played.finish(other)
    return played.last_job("weighted", lambda figures: replace(figures, job=other.id))


STRANGER = Ed25519PrivateKey.generate()
EXTRA = "  extra: {fit: score ~ visits}\n"
CHEATS = {
    "another formula": lambda p: p.job("chance", make_fit("event ~ age + arm + dose", family="binomial")),
    "another option": lambda p: p.job("chance", replace(task_of(p), rounds=14)),
    "another analysis's task": lambda p: p.job("curved", task_of(p)),
    "an analysis that the plan lacks": lambda p: p.job("extra", make_fit("score ~ visits")),
    "a further site": lambda p: p.job("chance", task_of(p), sites=("m0", "other")),
    "another knot": lambda p: with_other_constants(p, "curved"),
    "another coefficient in fitted()": lambda p: with_other_constants(p, "weighted"),
    "another coefficient to evaluate": lambda p: with_other_constants(p, "check"),
    "knots that the analyst signed": lambda p: p.last_job("curved", change_last("curved"), p.analyst),
    "coefficients that the analyst signed": lambda p: p.last_job("weighted", moved, p.analyst),
    "the coefficients of a job never answered": lambda p: p.last_job("weighted", lambda f: replace(f, job="0" * 16)),
    "the coefficients of another job": of_another_job,
    "no coefficients": lambda p: p.job("weighted", p.last_job("weighted").job.task),
    "too few coefficients": lambda p: p.job(
        "weighted", p.last_job("weighted").job.task, [p.sealed(replace(p.models["chance"].figures, numbers=()))]
    ),
}
UNAPPROVED = {
    "an altered plan": lambda p: p.job("chance", task_of(p), study=p.signed(PLAN.replace("df = 3", "df = 9"))),
    "an added analysis": lambda p: p.job("extra", make_fit("score ~ visits"), study=p.signed(PLAN + EXTRA)),
    "an added site": lambda p: p.job("chance", task_of(p), study=p.signed(PLAN, other=b"k" * 32)),
    "another analyst": lambda p: p.job("chance", task_of(p), key=STRANGER, analyst="eve"),
    "the proposer's name with another key": lambda p: p.job("chance", task_of(p), key=STRANGER),
}


@pytest.mark.parametrize("cheat", CHEATS | UNAPPROVED)
def test_a_job_that_is_not_the_approved_plans_is_refused(approved, cheat):
    try:
        job = (CHEATS | UNAPPROVED)[cheat](approved)
    except Exception as stopped:  # Already a job before the last.
        answer = stopped.answer
    else:
        before = released(approved.site)
        answer = approved.site.ask(job, 0, Describe())
        assert released(approved.site) == before
    assert answer.reason is (Code.NOT_IN_STUDY if cheat in CHEATS else Code.STUDY_NOT_APPROVED)


def test_an_aggregator_can_neither_alter_a_plan_nor_keep_its_code(approved):
    envelope = Envelope.FromString(approved.study.envelope.SerializeToString())
    message = study_pb2.Study.FromString(envelope.payload)
    message.plan += EXTRA.encode()
    envelope.payload = message.SerializeToString()
    with pytest.raises(SmrError, match="bad signature"):
        open_study(envelope.SerializeToString())
    others = [approved.signed(PLAN, key=STRANGER), approved.signed(PLAN + EXTRA), approved.signed(PLAN, x=b"k" * 32)]
    assert len({approved.study.code, *(study.code for study in others)}) == 4
    assert approved.signed(f"# A comment\n{PLAN}").code == approved.study.code


def test_constants_that_an_analyst_and_an_aggregator_make_up_together_still_meet_the_guard(tmp_path):
    played = StudyUnderTest(tmp_path, [rows()], HEAD + "analyses:\n  low: {fit: score ~ arm, where: age < mean(age)}")
    assert played.approve()[0].analyses["low"].outcome == "answered"
    job = played.last_job("low", lambda f: replace(f, numbers=((99.0, *f.numbers[0][1:]),)))  # All but the oldest.
    assert played.finish(job).hold in (Hold.SIMILAR_ROWS, Hold.SINGLES_OUT)


def test_an_approval_needs_a_review_and_the_code_and_ends_when_withdrawn_or_expired(tmp_path, monkeypatch):
    played = StudyUnderTest(tmp_path, [rows()], PLAN)
    site, state, code = played.site, played.site.state, played.study.code
    assert played.run("chance").reason is Code.STUDY_NOT_APPROVED
    with pytest.raises(SmrError, match="Review it first"):
        study_decisions.approve(state, "trial", code)
    entries = len([*audit.entries(state)])
    played.review()
    assert (len([*audit.entries(state)]), released(site), exposure(state).people) == (entries, 0, 0)
    with pytest.raises(SmrError, match="not the code"):
        study_decisions.approve(state, "trial", played.signed(PLAN + EXTRA).code)
    study_decisions.approve(state, "trial", code.lower().replace("-", " "))

    begun = played.last_job("chance")
    assert isinstance(site.ask(begun, 0, Describe()), Description)
    study_decisions.withdraw(state, "trial")
    played.propose(PLAN)  # Sending it again brings no approval back.
    assert {played.finish(begun).reason, played.run("chance").reason} == {Code.STUDY_NOT_APPROVED}

    played.approve()
    assert isinstance(played.run("chance"), Result)
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 366 * 86_400)
    assert played.run("chance").reason is Code.STUDY_NOT_APPROVED
    assert study_decisions.latest(state, "trial").standing().decision == "expired"
    played.propose(PLAN + "expires: 2020-01-01\n")
    with pytest.raises(SmrError, match="expired on 2020-01-01"):
        played.approve()
    study_decisions.deny(state, "trial", "Too late.")
    log = " ".join(entry.text for entry in audit.entries(state))
    assert all(words in log for words in ("was proposed by ada", "was approved", "withdrawn", "denied", code))
    assert audit.verify(state)[0] > entries


def test_other_files_or_another_plan_need_a_new_approval_and_the_old_one_then_ends(tmp_path):
    played = StudyUnderTest(tmp_path, [rows()], PLAN)
    played.approve()
    write_site(played.site.data, rows())  # The same bytes.
    assert isinstance(played.run("chance"), Result)
    edition = study_decisions.latest(played.site.state, "trial").edition
    stale = played.last_job("weighted")
    write_site(played.site.data, rows(2), "more.csv")
    assert played.run("chance").reason is Code.STUDY_NOT_APPROVED
    assert played.approve()[0].decision == "files-changed"
    assert study_decisions.latest(played.site.state, "trial").edition != edition
    assert played.finish(stale).reason is Code.STUDY_NOT_APPROVED  # So no run mixes old and new files.
    assert played.run("weighted").reason is Code.NOT_IN_STUDY  # Its coefficients are of the old files.
    assert played.run("chance").rows == 600

    first = played.study
    played.propose(PLAN + EXTRA)
    assert played.run("chance").reason is Code.STUDY_NOT_APPROVED
    played.approve()
    assert isinstance(played.run("extra"), Result)
    assert played.finish(played.job("chance", task_of(played), study=first)).reason is Code.STUDY_NOT_APPROVED


def test_the_review_shows_what_the_jobs_would_meet_and_the_approval_lifts_just_the_holds(tmp_path):
    played = StudyUnderTest(tmp_path, [rows()], HEAD + FINDINGS)
    (review,) = played.approve()
    found = {name: (a.outcome, {f.code: f.people for f in a.findings}) for name, a in review.analyses.items()}
    assert found == {
        "plain": ("answered", {}),
        "nearly": ("held", {"similar-rows": 1}),
        "again": ("answered", {}),
        "odd": ("held", {"unusual-expression": None}),
        "oldest": ("held", {"similar-rows": 2, "singles-out": 1}),
        "few": ("refused", {"min-block-rows": None}),
    }
    (finding,) = review.analyses["nearly"].findings
    assert (finding.earlier, finding.columns, review.exposed_people) == ("plain", ("bmi",), 2)
    # Another site may refuse an analysis, so that the others meet one another in another order.
    assert all(isinstance(played.run(name), Result) for name in ("again", "oldest", "odd", "plain", "nearly"))
    assert played.run("few").reason is Code.MIN_BLOCK_ROWS
    assert exposure(played.site.state).people == 1
    outside = played.site.job(played.last_job("odd").job.task, sites=("m0",))  # The approval was for the study alone.
    assert played.finish(outside) == Notice(Hold.UNUSUAL_EXPRESSION)


def test_a_finding_that_the_review_did_not_show_waits_for_a_second_decision(tmp_path):
    played = StudyUnderTest(tmp_path, [rows()], HEAD + "analyses:\n  nearly: {fit: score ~ age + bmi}")
    assert played.approve()[0].analyses["nearly"].outcome == "answered"
    assert isinstance(played.site.describe("score ~ age", sites=("m0",)), Description)
    assert played.run("nearly") == Notice(Hold.SIMILAR_ROWS)
    held = played.current
    study_decisions.deny(played.site.state, "trial", "Not now.")
    assert played.finish(held).why == played.run("nearly").why == "Not now."
    (finding,) = played.approve()[0].analyses["nearly"].findings
    assert "score ~ age" in finding.earlier and isinstance(played.run("nearly"), Result)


def test_a_new_analysts_key_is_trusted_for_the_study_alone(tmp_path):
    played = StudyUnderTest(tmp_path, [rows()], PLAN)
    played.propose(PLAN + "analysts: [ada, bo]\n", key=STRANGER, proposer="eve")
    assert [finding.code for finding in played.approve()[0].findings] == ["new-analyst"]
    for analyst, key in (("eve", STRANGER), ("ada", played.analyst)):
        assert isinstance(played.finish(played.job("chance", task_of(played), key=key, analyst=analyst)), Result)
    forged = played.job("chance", task_of(played), key=Ed25519PrivateKey.generate(), analyst="bo")
    alone = played.site.job("score ~ age", STRANGER, "eve", ("m0",))
    assert played.finish(forged) == played.finish(alone) == Notice(Hold.NEW_ANALYST)


def test_weak_noise_is_approved_for_one_draw(tmp_path):
    noisy = "analyses:\n  blurred: {fit: event ~ age, family: binomial, epsilon: 20, bounds: age=20:100}"
    played = StudyUnderTest(tmp_path, [rows()], HEAD + noisy)
    assert [finding.code for finding in played.approve()[0].analyses["blurred"].findings] == ["weak-noise"]
    assert isinstance(played.run("blurred"), Result)
    assert played.run("blurred") == Notice(Hold.WEAK_NOISE)


def test_a_studys_pool_finds_all_at_once_and_needs_one_further_decision(tmp_path):
    played = StudyUnderTest(tmp_path, three(), HEAD + "pool: true\n" + FINDINGS)
    assert {a.outcome for review in played.approve() for name, a in review.analyses.items() if name != "odd"} == {
        "deferred"
    }
    jobs = {name: played.last_job(name) for name in ("plain", "nearly", "again", "oldest")}
    first = {name: played.finish(job) for name, job in jobs.items()}
    assert [isinstance(answer, Notice) for answer in first.values()] == [False, True, True, True]
    reviews = played.approve()
    assert [review.exposed_people for review in reviews] == [2, 0, 0]
    results = {name: played.finish(jobs[name]) for name in ("oldest", "again", "nearly")}
    assert all(isinstance(result, Result) for result in results.values()), results
    assert [(site.name, site.members) for site in results["again"].sites] == [("trial", ("m0", "m1", "m2"))]
    reference = pooled("visits ~ bmi", pd.concat(three()), sm.families.Gaussian())
    assert_matches(to_json(results["again"]), reference)


def test_a_pool_that_the_operator_has_pinned_stands(tmp_path):
    played = StudyUnderTest(tmp_path, three(), PLAN + "pool: true\n")
    pin(played.site.home, Pool("own", played.study.keys | {"fourth": b"k" * 32}))
    assert {each.findings[0].code for each in played.approve()[0].analyses.values()} == {"pool-only"}
    assert played.run("chance").reason is Code.POOL_ONLY


def test_a_studys_unit_counts_people_and_its_rows_still_meet_those_of_other_jobs(tmp_path):
    frame = rows().assign(id=np.arange(300) // 5)
    frame.loc[6, "dose"] = np.nan  # The jobs on bmi and on dose then have as many rows, and two differ.
    frame.loc[10:14, "visits"] = np.nan  # All of one person's.
    analyses = "  all: {fit: score ~ age}\n  seen: {fit: visits ~ age}\n  some: {fit: score ~ 1, where: id < 15}\n"
    played = StudyUnderTest(tmp_path, [frame], HEAD + f"unit: id\nanalyses:\n  bmi: {{fit: score ~ bmi}}\n{analyses}")
    found = played.approve()[0].analyses
    assert [(f.code, f.people) for f in found["seen"].findings] == [("similar-rows", 2)]  # That one, and row 5's.
    assert found["some"].findings[0].code == "min-block-rows"  # 75 rows, of 15 people.
    assert isinstance(played.run("bmi"), Result)
    assert played.site.describe("score ~ dose", sites=("m0",)) == Notice(Hold.SIMILAR_ROWS)


def test_people_whom_a_study_with_a_unit_exposes_can_be_listed(tmp_path):
    frame = rows().assign(id=np.arange(300) // 2)
    frame.loc[8, "age"] = 100  # So no row is alone, but a person is.
    plan = HEAD + "unit: id\nanalyses:\n  oldest: {fit: score ~ arm, where: age < 99}"
    played = StudyUnderTest(tmp_path, [frame], plan)
    assert isinstance(played.site.describe("score ~ arm", sites=("m0",)), Description)
    assert {each.code for each in played.approve()[0].analyses["oldest"].findings} == {"similar-rows", "singles-out"}
    assert isinstance(played.run("oldest"), Result)
    found = find_exposed(exposed_by_job(played.site.state), played.site.data, tmp_path, ["id"])
    assert [person.unit for person in found.people] == ["4"]


def test_what_a_site_says_of_a_study_is_the_same_whatever_its_rows(tmp_path):
    """The attempt to read a row from it: two sites whose rows give other findings and problems say the same."""
    said = []
    for name, frame in (("a", rows(1)), ("b", rows(2).drop(columns="bmi"))):
        played = StudyUnderTest(tmp_path / name, [frame], HEAD + FINDINGS)
        played.approve()
        standing = study_decisions.latest(played.site.state, "trial").standing()
        assert Standing.of(standing.message()) == standing and len(standing.edition) == 8
        said.append(json.dumps(to_json(replace(standing, study="", edition=None))))
    assert said[0] == said[1]
    with pytest.raises(SmrError, match="longer than it may be"):
        Standing.of(replace(standing, edition=b"x" * 9).message())


def test_a_member_too_small_for_constants_of_its_own_still_approves_an_unusual_expression_once(tmp_path):
    frames = [rows(2, 120).head(1), rows(3, 120), rows(4, 120)]
    played = StudyUnderTest(tmp_path, frames, HEAD + "pool: true\nanalyses:\n  odd: {fit: score ~ sin(scale(age))}")
    found = played.approve()[0].analyses["odd"]
    assert found.untried and [finding.code for finding in found.findings] == ["unusual-expression"]
    assert played.run("odd").rows == 241


def thirds():
    """The rows with `w`, less those with `u` or `v`, are row 200 alone."""
    place = np.arange(300)
    frame = rows(2).assign(u=1 * (place < 100), v=1 * ((place >= 100) & (place < 200)), w=1 * (place < 201))
    frame = frame.assign(ward=np.where((place == 200) | (place >= 260), 999, place // 2))
    frame.loc[290, "bmi"] = np.nan
    return frame, HEAD + "".join(f"  {name}: {{kind: number}}\n" for name in ("ward", "u", "v", "w"))


def outside(played, where):
    return played.finish(played.site.job("score ~ 1", where=where, sites=("m0",)))


def test_a_plans_unit_cannot_hide_a_row_from_the_guard(tmp_path):
    frame, head = thirds()
    played = StudyUnderTest(tmp_path, [frame], head + "unit: ward\nanalyses:\n  x: {fit: score ~ 1, where: w == 1}")
    assert all(isinstance(outside(played, where), Result) for where in ("ward == 999", "u == 1", "v == 1"))
    (finding,) = played.approve()[0].analyses["x"].findings
    assert (finding.code, finding.people) == ("singles-out", 1)


def test_a_held_job_is_compared_with_its_studys_later_jobs_and_an_outside_one_together(tmp_path):
    frame, head = thirds()
    analyses = "analyses:\n  held: {fit: score ~ I(u == 1) + bmi}\n  later: {fit: score ~ 1, where: v == 1}"
    played = StudyUnderTest(tmp_path, [frame], head + analyses)
    played.approve()
    outside(played, None)
    assert played.finish(held := played.last_job("held")) == Notice(Hold.SIMILAR_ROWS)
    assert isinstance(played.run("later"), Result)
    played.review()
    assert isinstance(outside(played, "w == 1"), Result)
    study_decisions.approve(played.site.state, "trial", played.study.code)
    assert played.finish(held) == Notice(Hold.SINGLES_OUT)


@pytest.mark.parametrize(
    ("options", "policy"), [(", epsilon: 1, bounds: age=20:100", {}), ("", {"denied_columns": ["id"]})]
)
def test_noise_or_a_denied_column_needs_the_sites_own_unit(tmp_path, options, policy):
    plan = HEAD + f"unit: id\nanalyses:\n  x: {{fit: event ~ age, family: binomial{options}}}"
    played = StudyUnderTest(tmp_path, [rows()], plan, **policy)
    assert played.approve()[0].analyses["x"].findings[0].code == played.run("x").reason == Code.STUDY_UNIT
    (played.site.data / "dataset.yaml").write_text("unit: id")
    assert played.approve()[0].analyses["x"].outcome == "answered" and isinstance(played.run("x"), Result)


def test_the_review_counts_the_people_between_an_analysis_and_each_other_one(tmp_path):
    frame = rows()
    frame.loc[[5, 6], "dose"] = frame.loc[[7, 8], "visits"] = np.nan
    analyses = "".join(f"  {x}: {{fit: score ~ {x}}}\n" for x in ("dose", "visits", "arm"))
    (review,) = StudyUnderTest(tmp_path, [frame], f"{HEAD}analyses:\n{analyses}").approve()
    (finding,) = review.analyses["arm"].findings
    assert (review.exposed_people, finding.people, finding.columns) == (4, 4, ("dose", "visits"))
    assert "`dose`" in finding.detail and "`visits`" in finding.detail
