"""`pending` has enough to decide on, and keeps what was given up."""

import numpy as np
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.disclosure import holds
from smr_client.operator_tools.pending import waiting_jobs
from smr_common.protocol.earlier_revisions import in_revision
from smr_common.protocol.messages import Describe, Description
from smr_common.refusals import WHY_CHARACTERS, Code, Hold, Refusal
from support import patients, write_site


def with_a_gap(frame):
    frame.loc[7, "dose"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("formula", "where", "column"),
    [("score ~ age + arm + log(dose)", None, "dose"), ("score ~ arm", "visits >= 0 & age < {oldest}", "age")],
)
def test_it_shows_both_jobs_and_the_column_at_stake(tmp_path, formula, where, column):
    site = SiteUnderTest(tmp_path, frame := with_a_gap(patients(300, 1)))
    site.describe("score ~ age + event")
    site.describe(formula, where=where and where.format(oldest=frame.age.max()))
    (job,) = waiting_jobs(site.state)
    assert job.hold.columns == (column,)
    for text in (formula, "score ~ age + event", f"Columns at stake: {column}", "who are affected: 1"):
        assert text in job.text()


def test_a_hold_stands_where_the_files_have_lost_a_column_of_the_earlier_job(tmp_path):
    site = SiteUnderTest(tmp_path, frame := patients(300, 1))
    site.describe("score ~ age + visits")
    write_site(site.data, frame.drop(columns="visits")[1:])
    assert site.describe("score ~ age").hold is Hold.SIMILAR_ROWS
    assert "score ~ age + visits" in waiting_jobs(site.state)[0].text()


def test_it_counts_people_where_each_has_several_rows(tmp_path):
    frames = [patients(120, seed).assign(person=[f"{seed}-{row // 3}" for row in range(120)]) for seed in range(3)]
    frames[0].loc[:2, "dose"] = np.nan
    pool = PoolUnderTest(tmp_path, frames)
    for site in pool.sites.values():
        (site.data / "dataset.yaml").write_text("unit: person")
    pool.run("score ~ age")
    assert pool.run("score ~ age + dose").hold is Hold.SIMILAR_ROWS
    assert [holds.pending(site.state)[0].own_people for site in pool.sites.values()] == [1, 0, 0]


def test_each_member_of_a_pool_learns_whether_its_own_people_are_affected(tmp_path):
    pool = PoolUnderTest(tmp_path, [patients(100, 1), with_a_gap(patients(100, 2)), patients(100, 3)])
    pool.run("score ~ age")
    assert pool.run("score ~ age + dose").hold is Hold.SIMILAR_ROWS
    found = [holds.pending(site.state)[0] for site in pool.sites.values()]
    assert [(hold.own_people, hold.columns) for hold in found] == [(0, ("dose",)), (1, ("dose",)), (0, ("dose",))]
    assert "who are affected: none" in waiting_jobs(pool.sites["m0"].state)[0].text()


def test_an_abandoned_hold_stays_after_those_that_wait_until_it_is_cleared(tmp_path):
    site = SiteUnderTest(tmp_path, patients(200, 1), approval="manual")
    jobs = [site.describe("score ~ age") and site.current.id for _ in range(2)]
    holds.abandon_all_but(site.state, jobs[1:])
    site.restart()
    assert [(hold.job, hold.abandoned) for hold in holds.pending(site.state)] == [(jobs[1], False), (jobs[0], True)]
    holds.decide(site.state, jobs[0], approve=False)
    assert [hold.job for hold in holds.pending(site.state)] == jobs[1:]


def test_a_job_that_a_new_policy_admits_is_not_left_as_abandoned(tmp_path):
    site = SiteUnderTest(tmp_path, patients(200, 1), approval="manual")
    site.describe("score ~ age")
    site.set_policy()
    site.restart()
    assert isinstance(site.ask(site.current, 0, Describe()), Description)
    assert holds.pending(site.state) == []


def test_a_reason_is_plain_short_and_kept_from_an_earlier_aggregator():
    refusal = Refusal(Code.OPERATOR_DENIED, why="\x1b[2J\u202e\n" + "no " * 1_000)
    assert refusal.for_analyst("a").isprintable() and len(refusal.why) == WHY_CHARACTERS
    assert [bool(in_revision(refusal, revision).why) for revision in (2, 3)] == [False, True]
