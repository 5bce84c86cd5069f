from dataclasses import replace

import numpy as np
import pytest

from describing import description, parties_of
from reported import SITES
from smr_client.pipeline import Pipeline
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.job import Job
from smr_common.protocol.options import make_fit
from smr_server._results.flow import flow_notes, flow_of, flow_rows
from tests.harness.in_process import NO_RULES, run_job

FRAMES = [own.assign(score=own.score.where(own.stage < 3), id=np.arange(len(own))) for own in SITES]


def flows(task, frames=FRAMES, revision=3, **setting):
    job, parties = Job(b"", "ada", ("s",), 1, task).with_questions(revision), parties_of(task, frames, **setting)
    for site in (site for party in parties for site in getattr(party, "members", [party])):
        site.pipeline = Pipeline(task, site.work.table, site.pipeline.party, job=job)
    return flow_of(task, run_job(task, parties))


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize(
    ("task", "drops"),
    [
        (make_fit("score ~ age", where="age > 50"), True),
        (make_fit("visits ~ age", where="age > 50", complete="score"), True),
        (make_survival("Surv(time, event) ~ sex", where="age > 50"), False),
        (description("score", where="age > 50"), False),
    ],
)
def test_the_flow_adds_up(task, drops, pool):
    expected = [(len(own), sum(own.age <= 50), drops * sum((own.age > 50) & own.score.isna())) for own in FRAMES]
    overall, *parties = flows(task, pool=pool)
    assert (overall.total, overall.filtered, overall.dropped) == tuple(np.sum(expected, axis=0))
    assert overall.analysed == overall.total - overall.filtered - overall.dropped
    assert [(own.total, own.filtered, own.dropped) for own in parties] == expected or pool


def test_without_a_filter_no_site_is_asked_and_none_is_filtered():
    task = make_fit("visits ~ age", complete="score")
    assert not Job(b"", "ada", ("s",), 1, task).with_questions(3).count_filtered
    assert (flows(task)[0].total, flows(task)[0].filtered) == (1600, 0)


def test_none_and_a_few_filtered_rows_give_the_same_answer():
    def told(people, **setting):
        return flows(make_fit("visits ~ age", where=f"id >= {people}"), FRAMES[:1], **setting)[1].filtered

    assert [*map(told, range(5))] == [None, None, None, 3, 4]
    assert told(1, rules=NO_RULES) == 1


def test_many_filtered_rows_of_one_person_are_not_counted():
    rows, task = FRAMES[0].assign(person=np.maximum(FRAMES[0].id, 9)), make_fit("visits ~ age", where="id > 9")
    assert [flows(task, [rows], unit=unit)[1].filtered for unit in (None, "person")] == [10, None]


def test_the_strictest_member_of_a_pool_decides():
    task, strict = make_fit("visits ~ age", where="id > 0"), replace(NO_RULES, min_cell_rows=5)
    assert [flows(task, pool=True, rules=[NO_RULES] * 3 + [last])[0].filtered for last in (NO_RULES, strict)] == [
        4,
        None,
    ]


def test_a_total_that_lacks_a_count_is_a_bound():
    task = make_fit("visits ~ age", where="id < 400")
    found = flows(task)
    assert [row[1:3] for row in flow_rows(found)[1:4]] == [["≥1,600", "≥150"], ["500", "100"], ["450", "50"]]
    assert found[0].total is None and "none or very few" in flow_notes(found)[1]
    assert flows(task, revision=2)[1].filtered is None
