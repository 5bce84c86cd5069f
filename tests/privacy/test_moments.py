"""Attempts to read one row from the power sums behind scale() and poly()."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_common.errors import SmrError
from smr_common.formula.expressions import parse_expression
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.messages import Describe, Description, Notice, Plan, Query, Summary, Sums
from smr_common.refusals import Code
from support import RULES
from tests.harness.in_process import NO_RULES, Site, piece_of, run_job

RNG = np.random.default_rng(5)
STAFF = pd.DataFrame({"id": np.arange(400), "pay": RNG.normal(50, 9, 400).round(3), "score": RNG.normal(size=400)})
PLAN = Plan((), (), 1)


def task_of(text, degree=1, where=None, required=()):
    where = where and parse_expression(where)
    return Moments((parse_expression(text),), (degree,), where, tuple(map(parse_expression, required)))


def sums_of(task, frames, rules=RULES, **options):
    sites = [Site(f"s{n}", task, [piece_of(frame, **options)], rules) for n, frame in enumerate(frames)]
    return run_job(task, sites).variables[0]


def asked(site, task):
    job = site.job(task)
    first = site.ask(job, 0, Describe())
    return site.ask(job, 1, Query(PLAN, 1)) if isinstance(first, Description) else first


@settings(max_examples=25)
@given(st.lists(st.integers(30, 370), min_size=0, max_size=3, unique_by=lambda cut: cut // 30), st.floats(-1e6, 1e6))
def test_pooled_sums_are_those_of_the_pooled_rows(cuts, shift):
    frame, edges = STAFF.assign(pay=STAFF.pay + shift).sort_values("pay"), [0, *sorted(cuts), 400]
    parts = [frame[low:high] for low, high in pairwise(edges)]
    powers = sums_of(task_of("pay", 2), parts, NO_RULES).powers
    assert powers.mean == pytest.approx(frame.pay.mean(), abs=1e-8)
    assert powers.sums[2:] == pytest.approx([((frame.pay - frame.pay.mean()) ** k).sum() for k in (2, 3, 4)], rel=1e-6)


def test_a_variable_that_is_one_rows_value_is_refused():
    task = task_of("pay * (id == 7) + 1e-9 * score")
    assert sums_of(task, [STAFF], NO_RULES).powers.mean * 400 == pytest.approx(STAFF.pay[7])
    with pytest.raises(SmrError, match="max-leverage"):
        sums_of(task, [STAFF])


def test_a_high_power_does_not_tell_the_maximum():
    frame = STAFF.assign(pay=np.where(STAFF.id == 7, 250.0, STAFF.pay))
    powers = sums_of(task_of("pay", 6), [frame], NO_RULES).powers
    assert powers.centre + powers.sums[12] ** (1 / 12) == pytest.approx(250, abs=1e-3)
    with pytest.raises(SmrError, match="max-leverage"):
        sums_of(task_of("pay", 6), [frame])


def test_one_person_with_many_rows_is_not_told_either():
    frame = STAFF.assign(person=np.where(STAFF.id < 10, 0, STAFF.id))
    task = task_of("pay * (person == 0)")
    assert sums_of(task, [frame]).powers.mean * 400 == pytest.approx(STAFF.pay[:10].sum())
    with pytest.raises(SmrError, match="max-leverage"):
        sums_of(task, [frame], unit="person")


def test_a_few_rows_are_refused():
    with pytest.raises(SmrError, match="min-block-rows"):
        sums_of(task_of("pay", where="id < 5"), [STAFF])


@pytest.mark.parametrize(
    ("lacking", "degree", "rows"), [(0, 1, 400), (1, 1, 399), (3, 1, 400), (6, 3, 394), (7, 3, 400)]
)
def test_sums_never_differ_from_the_fits_by_rows_that_could_be_solved_for(lacking, degree, rows):
    frame = STAFF.assign(score=STAFF.score.where(STAFF.id >= lacking))
    variable = sums_of(task_of("pay", degree, required=["score"]), [frame])
    assert variable.powers.sums[0] == rows
    assert variable.powers.mean == pytest.approx(STAFF.pay[400 - rows :].mean())
    assert variable.narrowed == ("s0",) * (rows < 400)


@pytest.mark.parametrize("lacking", [1, 30])
def test_the_fit_that_follows_is_not_held(tmp_path, lacking):
    site = SiteUnderTest(tmp_path, STAFF.assign(score=STAFF.score.where(STAFF.id >= lacking)))
    assert isinstance(asked(site, task_of("pay", required=["score"])), Sums)
    assert isinstance(site.first_round("score ~ scale(pay, 50.2, 9.1)"), Summary)


def test_the_rows_beyond_the_fits_enter_the_ledger_too(tmp_path):
    """The two filters differ by one row, which neither fit would use."""
    site = SiteUnderTest(tmp_path, STAFF.assign(score=STAFF.score.where(STAFF.id >= 100)))
    assert isinstance(asked(site, task_of("pay", where="id >= 50", required=["score"])), Sums)
    assert isinstance(asked(site, task_of("pay", where="id >= 51", required=["score"])), Notice)


def test_a_denied_column_is_not_summed_or_required(tmp_path):
    site = SiteUnderTest(tmp_path, STAFF, denied_columns=["pay"])
    for task in (task_of("pay"), task_of("score", required=["pay"])):
        assert asked(site, task).reason is Code.COLUMN_DENIED


def test_a_pool_answers_as_one_with_members_too_small_to_answer_alone(tmp_path):
    frame = STAFF.assign(pay=STAFF.pay * 1e6, score=STAFF.score.where(STAFF.id % 10 > 0))
    pool = PoolUnderTest(tmp_path, [frame[:1], frame[1:6], frame[6:]])
    (variable,) = pool.run(task_of("pay", 3, required=["score"]))["variables"]
    deviations = frame.pay - frame.pay.mean()
    assert variable["powers"]["centre"] == pytest.approx(frame.pay.mean())
    assert variable["powers"]["sums"][2:] == pytest.approx([(deviations**k).sum() for k in range(2, 7)])
    assert pool.run("score ~ scale(pay, 5e7, 9e6)")["rows"] == 360


def test_a_pool_refuses_one_members_marked_row(tmp_path):
    pool = PoolUnderTest(tmp_path, [STAFF[:5], STAFF[5:10], STAFF[10:]], expressions="any")
    assert pool.run(task_of("pay * (id == 7) + 1e-9 * score")).reason is Code.MAX_LEVERAGE
