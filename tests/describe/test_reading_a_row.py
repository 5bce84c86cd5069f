"""Attempts to read one row from what `describe` releases."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from describing import describe, description, flchain, run_at, told
from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.disclosure.suppression import withheld_cells
from smr_common.protocol.messages import Describe, Notice, Plan, Query
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from support import RULES, patients, write_site
from tests.harness.in_process import NO_RULES

PLAN = Plan((), (), 1)


@pytest.mark.parametrize("rows", [20, 75, 3_000, 40_000])
def test_no_edge_is_a_value_and_no_bin_is_small(rows):
    rng = np.random.default_rng(rows)
    frame = pd.DataFrame({"real": rng.lognormal(3, 1, rows), "whole": rng.negative_binomial(2, 0.05, rows) - 5})
    for (_, values), column in zip(frame.items(), told(frame, "real,whole")[1].columns, strict=True):
        (histogram,) = column.histograms
        shared = histogram.ties[~np.isnan(histogram.ties)]
        assert not np.isin(histogram.edges, values).any() and (values.value_counts()[shared] >= 3).all()
        assert not np.isin([values.min(), values.max()], shared).any()
        assert np.bincount(histogram.edges.searchsorted(values)).min() >= max(3, rows / 200)


def test_moving_the_greatest_value_changes_no_bin():
    frame = patients(500, 1)
    moved = frame.assign(age=frame.age + 7 * (frame.age == frame.age.max()))
    one, other = (told(own, "age")[1].columns[0].histograms[0].to_array() for own in (frame, moved))
    assert np.array_equal(one, other)


def test_an_outlier_is_not_given_back_by_the_mean_or_the_spread():
    frame = patients(300, 1)
    frame.loc[7, "age"] = 50_000
    open_to_all = describe([frame], "age", rules=NO_RULES).columns[0].groups[0]
    assert open_to_all.sd * 300**0.5 == pytest.approx(50_000, rel=0.02)
    column = told(frame, "age")[1].columns[0]
    assert np.isnan([column.mean, column.sd]).all() and column.histograms[0].edges.max() < 100


@pytest.mark.parametrize("cases", [1, 2])
def test_a_rare_value_of_a_number_is_not_counted_by_its_mean(cases):
    column = told(pd.DataFrame({"x": 1.0 * (np.arange(20_000) < cases)}), "x")[1].columns[0]
    assert np.isnan([column.mean, column.sd]).all() and column.histograms[0].counts.tolist() == [20_000]


def test_a_later_fit_on_one_row_fewer_is_not_held_and_does_not_give_that_row(tmp_path):
    errors = []
    for seed in range(6):
        frame = patients(2_000, seed)
        frame.loc[7, "dose"] = np.nan
        site = SiteUnderTest(tmp_path / str(seed), frame, expressions="any")
        groups = run_at(site, description("age,dose,arm", by="event")).columns[0].groups
        mean = run_at(site, make_fit("age ~ 1 + offset(0 * dose)" if seed % 2 else "age ~ dose")).coefficients
        fitted = mean[0].estimate + (0 if seed % 2 else mean[1].estimate * frame.dose.mean())
        assert 2_000 * frame.age.mean() - 1_999 * fitted == pytest.approx(frame.age[7], abs=0.01)
        errors.append(sum(group.rows * group.mean for group in groups) - 1_999 * fitted - frame.age[7])
    assert np.sqrt(np.mean(np.square(errors))) > frame.age.std()  # Worse than to guess the mean.


def test_a_description_after_a_fit_is_not_held_and_two_that_differ_by_a_row_are(tmp_path):
    frame = patients(300, 1)
    frame.loc[7, "dose"] = np.nan
    site = SiteUnderTest(tmp_path, frame)
    assert run_at(site, make_fit("age ~ dose")).rows == 299
    assert run_at(site, description("age,dose")).rows == 300
    assert isinstance(run_at(site, description("age", where="!is.na(dose)")), Notice)
    write_site(site.data, patients(1, 2), "more.csv")
    assert isinstance(run_at(site, description("arm")), Notice)


def test_a_pool_describes_through_its_real_gates_and_then_fits(tmp_path):
    frame = patients(200, 1)
    frame.loc[7, "dose"], frame.loc[3, "arm"] = np.nan, "unique-label"
    pool = PoolUnderTest(tmp_path, [frame[:4], frame[4:90], frame[90:]])
    pool.sites["m1"].set_policy(min_cell_rows=5)
    found = pool.run(description("age,arm"))
    assert found["columns"] == describe([frame], "age,arm", rules=replace(RULES, min_cell_rows=5)).printed()["columns"]
    assert not any(b"unique-label" in envelope.payload for envelope in pool.sent)
    assert pool.run("age ~ dose")["rows"] == 199


def test_a_rare_level_leaves_no_label_and_does_not_follow_from_the_total():
    frame = flchain()
    counts = frame.chapter.value_counts()
    frame = frame[~frame.chapter.isin(counts.index[counts < 10])].copy()
    frame.loc[0, "chapter"] = "Rare"
    result = describe([frame], "chapter")
    (group,) = result.columns[0].groups
    second = frame.chapter.value_counts().index[-2]
    assert "Rare" not in repr(told(frame, "chapter")) and "withheld" in result.warnings[0]
    assert group.levels == dict(frame.chapter.value_counts()[:-2]) | {second: None}


def test_a_rare_group_is_withheld_with_a_second():
    frame = patients(300, 1)
    frame.loc[7, "arm"] = "rare"
    outline, figures = told(frame, "age,event", by="arm")
    assert "rare" not in outline.response.levels
    (second,) = np.flatnonzero(np.isnan(figures.rows))
    assert all(np.isnan(column.mean[second]) and column.histograms[second] is None for column in figures.columns)
    assert outline.rows - np.nansum(figures.rows) > 80


@given(st.integers(2, 4), st.integers(2, 5), st.integers(0, 999))
def test_no_small_cell_follows_from_both_margins(groups, levels, seed):
    table = np.random.default_rng(seed).choice([0, 1, 2, 3, 9, 40], (groups, levels)).astype(float)
    table[-1] += 3 * (table.sum(axis=0) < 3)
    table[:, -1] += 3 * (table.sum(axis=1) < 3)
    beside = np.abs(np.subtract.outer(range(levels), range(levels))) == seed % 2  # Odd seeds have an order.
    hidden = withheld_cells(table, 3, beside)
    cells = np.argwhere(hidden)
    margins = np.vstack([cells[:, 0] == np.arange(groups)[:, None], cells[:, 1] == np.arange(levels)[:, None]])
    for row, column in np.argwhere((table > 0) & (table < 3)):
        target = (cells == [row, column]).all(axis=1).astype(float)
        low, high = (sign * linprog(sign * target, A_eq=margins, b_eq=margins @ table[hidden]).fun for sign in (1, -1))
        assert hidden[row, column] and high - low > 0.99


def test_one_person_with_many_rows_makes_no_level_bin_or_mean():
    people = patients(200, 1).assign(id=np.arange(200))
    frequent = pd.DataFrame({"id": 999, "age": 61.125, "dose": 30.0, "arm": "own"}, index=range(30))
    frame = pd.concat([people, people, frequent])
    for unit, shows in ((None, True), ("id", False)):
        outline, figures = told(frame, "age,dose,arm", unit=unit, pieces=3)
        age, dose, _ = figures.columns
        assert ("own" in outline.variables[2].levels) is (61.125 in age.histograms[0].ties) is shows
        assert bool(np.isfinite(dose.mean[0])) is shows and age.mean[0] == pytest.approx(frame.age.mean(), abs=0.12)
    assert frame.groupby(age.histograms[0].edges.searchsorted(frame.age)).id.nunique().min() >= 3


def test_the_aggregator_cannot_choose_bins_or_ask_twice_and_a_restart_changes_nothing(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1))

    def after_outline(*questions):
        site.ask(job := site.job(description("age,arm")), 0, Describe())
        site.restart()
        return [site.ask(job, step, question) for step, question in enumerate(questions, 1)]

    assert after_outline(Query(PLAN, 1, "figures", (np.array([50.0, 50.01]),)))[0].reason is Code.BAD_REQUEST
    first, second = after_outline(Query(PLAN, 1, "figures"), Query(PLAN, 2, "figures"))
    (larger,) = after_outline(Query(Plan((), (), 250), 1, "figures"))
    assert second.reason is Code.BAD_REQUEST
    assert all(map(np.array_equal, first.arrays, larger.arrays))


def test_a_filter_that_leaves_out_one_row_waits_whether_the_description_or_the_fit_comes_first(tmp_path):
    frame = patients(300, 1)
    site, other = (SiteUnderTest(tmp_path / name, frame) for name in "ab")
    but_one = f"dose != {frame.dose[7]}"
    assert run_at(site, make_fit("age ~ arm")).rows == run_at(other, description("arm")).rows == 300
    assert isinstance(run_at(site, description("arm", where=but_one)), Notice)
    assert isinstance(run_at(other, make_fit("age ~ arm", where=but_one)), Notice)


def test_a_member_that_lacks_a_column_does_not_end_a_pools_job(tmp_path):
    pool = PoolUnderTest(tmp_path, [patients(60, 1), patients(50, 2).drop(columns="dose"), patients(70, 3)])
    for column in pool.run(description(["dose", "log(dose)"], where="age > 40"))["columns"]:
        assert column["groups"][0]["missing"] == (patients(50, 2).age > 40).sum()
