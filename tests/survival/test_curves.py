"""Survival curves against R's survfit() and against the definition."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.duration.survfunc import survdiff

from follow_up import CENTRES, DATA, R, cohort, curves, kaplan_meier, parties
from smr_common.errors import SmrError
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.messages import Plan, Query
from smr_common.refusals import Code, Refusal
from support import RULES
from tests.harness.in_process import NO_RULES, Pool, Site, federate, piece_of

BOTH = pytest.mark.parametrize("pool", [False, True])
PLAN = Plan(("0", "1"), (), 1)


def points(result):
    return pd.DataFrame([{"group": c["group"]} | point for c in result["curves"] for point in c["points"]])


@BOTH
def test_heavily_tied_times_and_a_time_of_zero_give_the_figures_of_r(pool):
    frames = CENTRES if pool else [DATA]
    result = curves(frames, "Surv(year, status) ~ ward", pool=pool, times="2,0,1")
    found = points(result)
    assert found.group.tolist() == ["u"] * 3 + ["v"] * 3
    for ours, theirs in (("survival", "surv"), ("conf_low", "lower"), ("conf_high", "upper"), ("at_risk", "n.risk")):
        assert found[ours].tolist() == pytest.approx(R["curves"][theirs])
    assert result["log_rank_test"]["statistic"] == pytest.approx(R["log_rank"], abs=0.05)


STUDIES = {
    "plain": lambda f: f,
    "heavy censoring": lambda f: cohort(4_000, 1, leaving=250.0),
    "whole months": lambda f: f.assign(time=np.ceil(f.time / 30.4375) * 30.4375),
    "an outlying time": lambda f: f.assign(time=f.time.mask(f.id % 500 == 0, 1e7)),
    "one closing date": lambda f: f.assign(time=f.time.clip(upper=500), event=f.event * (f.time <= 500)),
    "late entry": lambda f: f.assign(start=np.where(f.id % 2, 0, f.id / 10)).query("start < time"),
    "a site with no events": lambda f: f.assign(event=f.event * (f.id % 3 > 0)),
}


@BOTH
@pytest.mark.parametrize("times", [[100, 211.7, 365, 500], None])
@pytest.mark.parametrize("name", STUDIES)
def test_curves_are_within_a_hundredth_of_the_pooled_ones(name, times, pool):
    frame = STUDIES[name](cohort(4_000, 1))
    formula = f"Surv({'start, ' * ('start' in frame)}time, event) ~ arm"
    result = curves([rows for _, rows in frame.groupby(frame.id % 3)], formula, pool=pool, times=times)
    assert all(len(curve["points"]) >= 3 for curve in result["curves"])
    for point in points(result).itertuples():
        survival, at_risk = kaplan_meier(frame[frame.arm == point.group], point.time)
        assert point.survival == pytest.approx(survival, abs=0.01)
        assert point.at_risk == pytest.approx(at_risk, abs=15)
    entry = frame.start if "start" in frame else None
    statistic = survdiff(frame.time, frame.event, frame.arm, entry=entry)[0]
    assert result["log_rank_test"]["statistic"] == pytest.approx(statistic, rel=0.05)


def test_groups_are_crossed_and_keep_the_order_of_their_levels():
    result = curves(
        [cohort(900, 1)], "Surv(time, event) ~ cut(age, c(5, 60, 100, 200)) + strata(arm)", where="age < 100"
    )
    assert [curve["group"] for curve in result["curves"]] == ["(5,60], a", "(5,60], b", "(60,100], a", "(60,100], b"]
    assert result["log_rank_test"]["df"] == 1
    result = curves([cohort(900, 1)], "Surv(time, event) ~ 1")
    assert ([curve["group"] for curve in result["curves"]], result["log_rank_test"]) == (["all"], None)


def test_a_time_with_few_or_none_at_risk_comes_with_a_warning():
    frame = cohort(3_000, 2).assign(event=lambda f: f.event * (f.time < 1_500))
    assert curves([frame], "Surv(time, event) ~ arm", times=[365])["warnings"] == []
    (ended,) = curves([frame], "Surv(time, event) ~ arm", times=[365, 90_000])["warnings"]
    assert "Nobody is at risk" in ended


def test_members_with_other_rules_or_no_rows_give_one_answer_under_the_strictest():
    task, frames = (
        make_survival("Surv(time, event) ~ 1"),
        [cohort(100, 1), cohort(1, 2), cohort(5, 3).assign(time=np.nan)],
    )
    rules = [RULES, replace(RULES, min_cell_rows=7), RULES]
    pool = Pool("pool", [Site(f"s{n}", task, [piece_of(frames[n])], rules[n]) for n in range(3)])
    assert federate(task, [pool])["rows"] == 101
    counts = pool.answers[-1][1].arrays[0]
    assert counts[counts > 0].min() >= 7


def counter(frame, rules, pool=False, unit=None):
    """Return a function from a grid to its counts of events and censorings."""
    frames = [frame.iloc[start::3] for start in range(3)] if pool else [frame]
    (party,) = parties(make_survival("Surv(time, event) ~ 1"), frames, rules, pool, unit)

    def count(grid):
        answer = party.answer(Query(PLAN, 0, "counts", (np.asarray(grid, dtype=float),)))
        return answer.reason if isinstance(answer, Refusal) else answer.arrays[0][:2, 0]

    return count


@BOTH
def test_a_grid_drawn_tightly_round_every_time_finds_none(pool):
    frame = cohort(300, 4)
    grid = np.sort(np.concatenate([frame.time - 1e-6, frame.time + 1e-6]))
    assert counter(frame, NO_RULES)(grid)[:, 1::2].sum() == 300
    counts = counter(frame, RULES, pool)(grid)
    assert counts[:, 1::2].sum() == 0 and counts.sum() == 300 and counts[counts > 0].min() >= 3


@BOTH
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), distinct=st.sampled_from([4, 40, 400, 10**9]))
def test_no_two_grids_differ_by_one_or_two_rows(pool, seed, distinct):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"time": rng.integers(0, distinct + 1, 60) / 4, "event": np.arange(60) % 3 // 2})
    count, cuts = counter(frame, RULES, pool), np.unique(frame.time)
    through = np.array([count([cut, 1e12])[:, 0] for cut in [-1e9, *rng.choice(cuts, 12), 1e11]])
    assert not np.isin(np.abs(through[:, None] - through), (1, 2)).any()
    assert through[-1].tolist() == [20, 40]


def test_shifting_or_scaling_the_times_does_not_move_a_cut_past_one_event():
    frame = cohort(600, 4)
    event = frame.time[(frame.event == 1) & (frame.time > 365)].min()

    def through(time, cut):
        (site,) = parties(make_survival(f"Surv({time}, event) ~ 1"), [frame])
        return site.answer(Query(PLAN, 0, "counts", (np.array([cut, 1e9]),))).arrays[0][0, 0, 0]

    assert through("time", 365) == frame.event[frame.time <= 365].sum()
    for time in ("time - {shift}", "time / {factor}"):
        found = [through(time.format(shift=at - 365, factor=at / 365), 365) for at in (event - 1e-6, event + 1e-6)]
        assert found[1] - found[0] not in (1, 2)
    with pytest.raises(SmrError, match="In a pool"):
        make_survival("Surv(time - 1, event) ~ 1").check_pooled()


def test_a_change_of_unit_gives_the_same_curve():
    days, years = (
        points(curves([cohort(600, 4)], f"Surv({time}, event) ~ arm", times=times))
        for time, times in (("time", [365, 730]), ("time / 365", [1, 2]))
    )
    assert years.survival.tolist() == pytest.approx(days.survival.tolist(), abs=1e-3)


def test_a_lone_time_beside_tied_ones_leaves_no_trace():
    def sent(lone):
        frame = pd.DataFrame({"time": [*[5.0] * 10, lone, *[9.0] * 10], "event": 1})
        return counter(frame, RULES)(np.arange(0, 10, 0.01))

    assert np.array_equal(sent(6.0), sent(7.3))


def test_an_outlying_time_does_not_show_in_the_mean_of_its_group():
    def sent(last):
        frame = pd.DataFrame({"time": [*range(1, 21), last], "event": 1})
        return counter(frame, RULES)(np.geomspace(1, 1e6, 5_000))

    assert np.array_equal(sent(500), sent(90_000))


def test_the_span_does_not_tell_the_last_time():
    def sent(frame):
        return parties(make_survival("Surv(time, event) ~ 1"), [frame])[0].answer(Query(PLAN, 0, "span")).arrays[0]

    frame = cohort(300, 4)
    assert sent(frame).tolist() == sent(frame.assign(time=frame.time + 9 * (frame.time == frame.time.max()))).tolist()
    assert sent(frame).tolist() == [0, 4_096]


@BOTH
@pytest.mark.parametrize(("lone", "reason"), [(1, Code.TOO_FEW_EVENTS), (0, Code.MIN_CELL_ROWS)])
def test_a_lone_event_or_censoring_is_refused(lone, reason, pool):
    frame = cohort(300, 4).assign(event=lambda f: np.where(f.id == 7, lone, 1 - lone))
    assert counter(frame, RULES, pool)([500, 1e6]) is reason


def test_with_a_unit_each_count_is_of_enough_people():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(40).repeat(4), "event": 1})
    frame["time"] = frame.id * 100 + rng.uniform(1, 2, 160)
    grid = np.arange(0, 4_100, 1.0)
    rows, people = (counts[counts > 0] for counts in (counter(frame, RULES, unit=unit)(grid) for unit in (None, "id")))
    assert rows.min() <= 4  # One person's events.
    assert people.min() > 4 and people.sum() == 160
    assert counter(frame.assign(event=(frame.id == 7) * 1), RULES, unit="id")(grid) is Code.TOO_FEW_EVENTS


@pytest.mark.parametrize("grid", [[], [2, 1], [1, np.nan], np.arange(10_000)])
def test_an_unsound_grid_is_a_bad_request(grid):
    assert counter(cohort(50, 1), RULES)(grid) is Code.BAD_REQUEST


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time ~ arm", {}, r"need the response Surv\("),
        ("Surv(time, event) ~ arm + offset(age)", {}, "no offset"),
        ("Surv(time, event) ~ arm", {"times": "1y"}, "takes numbers"),
        ("Surv(time, event) ~ arm", {"times": "1,nan"}, "finite"),
        ("Surv(time, event) ~ arm", {"level": 95}, "--level"),
        ("Surv(time, event) ~ age", {}, "max-levels"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(SmrError, match=message):
        curves([cohort(300, 1)], formula, **options)
