"""Try to read one row from a fit with --impute. Each attempt is shown to work without its rule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from describing import parties_of, run_at
from played import SiteUnderTest
from reported import figures, run
from smr_common.errors import SmrError
from smr_common.protocol.messages import Describe, Plan, Query, Represent
from smr_common.protocol.options import make_fit
from smr_common.protocol.score_representatives import derivatives
from smr_common.refusals import Hold
from support import RULES
from tests.harness.in_process import NO_RULES

PLAN = Plan((), ((), (), ()), 1)


def people(lacking, rows=400, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({name: rng.normal(50, 10, rows).round(2) for name in ("y", "bmi", "pay", "sbp")})
    frame["height"] = (150 + rng.permutation(rows) / 10).round(1)
    frame["sex"] = rng.choice(["f", "m"], rows)
    frame.loc[: lacking - 1, "bmi"] = np.nan
    return frame


def party(frames, sets=20, formula="y ~ bmi + pay + sbp", **setting):
    (found,) = parties_of(make_fit(formula, impute=sets), frames, len(frames) > 1, **setting)
    found.answer(Describe())
    return found


def products(frames, sets, **setting):
    return derivatives(party(frames, sets, **setting).answer(Represent(PLAN, 1, None)).representatives, np.zeros(4))[1]


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize("lacking", [1, 2])
def test_two_jobs_do_not_differ_in_the_few_rows_that_lack_a_column(lacking, members):
    frames = [people(lacking), *(people(0, seed=seed) for seed in range(1, members))]
    frames[0].loc[300:, "sbp"] = np.nan  # Many rows are incomplete, but not for this column.
    apart = products(frames, 5, rules=NO_RULES) - products(frames, 6, rules=NO_RULES)
    assert apart[1, 2] / apart[1, 0] == pytest.approx(frames[0].pay[0]) if lacking == 1 else abs(apart[1, 0]) > 0.01
    apart = products(frames, 5) - products(frames, 6)
    assert np.abs(apart[1, :3]).max() < 1e-6 < abs(apart[3, 0])


def test_nor_does_a_filter_change_what_they_are_given():
    frame = people(1)

    def total(where=None):
        site = parties_of(make_fit("y ~ bmi + pay + sbp", impute=5, where=where), [frame])[0]
        site.answer(Describe())
        return derivatives(site.answer(Represent(PLAN, 1, None)).representatives, np.zeros(4))[1]

    assert np.abs(total() - total("sex == 'f'") - total("sex == 'm'")).max() < 1e-5


def test_the_strictest_member_decides_what_is_few():
    frames = [people(2), people(1, seed=1), people(0, seed=2)]
    rules = [replace(RULES, min_cell_rows=5), RULES, RULES]
    assert np.abs(products(frames, 5, rules=rules) - products(frames, 6, rules=rules)).max() < 1e-5
    assert party(frames, rules=rules).answer(Query(PLAN, 0, "missing")).arrays[1].tolist() == [-1, 0, 0]


def between(frames, beta, plan=PLAN, **setting):
    told, matrix, shift = party(frames, **setting).answer(Query(plan, 0, "between", (np.array(beta),))).arrays
    back = np.eye(len(shift)) + np.outer(shift, np.eye(len(shift))[0])
    return bool(told[0]), back @ matrix @ back.T


def test_the_variation_of_one_incomplete_row_would_be_that_row():
    frame, beta = people(1), [0.0, 1.0, 0.0, 0.0]
    _, free = between([frame], beta, rules=replace(NO_RULES, max_leverage=1.0))
    assert free[0, 2] / free[0, 0] == pytest.approx(frame.pay[0])
    for lacking, is_told in ((1, False), (19, False), (40, True)):
        told, matrix = between([people(lacking)], beta)
        assert told == is_told == matrix.any()


def test_the_one_incomplete_row_of_a_level_has_no_part_in_the_variation():
    frame = people(60).assign(ward=np.where(np.isin(np.arange(400), [0, *range(390, 400)]), "small", "large"))
    setting = {"formula": "y ~ bmi + ward + ward:pay", "plan": Plan((), ((), ("large", "small"), ()), 1)}
    _, free = between([frame], [0.0, 1, 0, 0, 0], rules=replace(RULES, max_leverage=1.0), **setting)
    told, matrix = between([frame], [0.0, 1, 0, 0, 0], **setting)
    assert told and matrix[0, 0] > 0 and not matrix[2].any()
    assert free[2, 4] / free[2, 2] == pytest.approx(frame.pay[0])


def test_copies_of_an_outlier_do_not_hide_its_leverage():
    frame = people(100)
    frame.loc[:99, "y"] += 100  # So that they all match the donors with the highest response.
    frame.loc[399, ["bmi", "y"]] = 1e5, 150
    with pytest.raises(SmrError, match=r"\[max-leverage\] `bmi`"):
        run(make_fit("y ~ bmi", impute=20), [frame])


def test_imputed_copies_do_not_make_a_lone_level_common():
    frame = people(0).assign(test=["positive"] + ["negative"] * 199 + [None] * 200)
    with pytest.raises(SmrError, match=r"\[min-cell-rows\] `test`"):
        run(make_fit("y ~ test", impute=20), [frame])


def test_the_nearest_donors_are_different_people():
    """All who lack a value match one person's thirty rows best, and their total would be that person's value."""
    frame = people(60).assign(person=np.minimum(np.arange(400), 370))
    frame.loc[370:, ["bmi", "pay"]], frame.loc[:59, "pay"] = (77.7, 90.0), 90.0

    def mean_given(**setting):
        return (products([frame], 20, **setting)[0, 1] - frame.bmi.sum()) / 60

    assert mean_given() == pytest.approx(77.7, abs=4)
    assert mean_given(unit="person") < 70


def test_each_site_draws_from_a_secret_of_its_own_that_outlasts_a_restart(tmp_path):
    one, other = (SiteUnderTest(tmp_path / name, people(80)) for name in "ab")

    def estimates(site):
        return figures(run_at(site, make_fit("y ~ bmi + pay", impute=5)).coefficients, "estimate")

    first = estimates(one)
    one.restart()
    assert estimates(one) == first != estimates(other)


def test_the_ledger_compares_it_with_the_fit_that_drops_the_rows(tmp_path):
    site = SiteUnderTest(tmp_path, people(1))
    assert run_at(site, make_fit("y ~ bmi + pay", impute=5)).rows == 400
    assert run_at(site, make_fit("y ~ bmi + pay")).hold is Hold.SIMILAR_ROWS


def test_the_guard_sees_the_incomplete_rows(tmp_path):
    frame = people(80)
    site, height = SiteUnderTest(tmp_path, frame), frame.height[0]
    first, second = (make_fit(f"pay ~ bmi + I(height > {height + gap:.2f})", impute=5) for gap in (-0.05, 0.05))
    assert run_at(site, first).rows == 400
    assert run_at(site, second).hold is Hold.SINGLES_OUT


def test_a_cut_through_several_columns_waits_since_the_guard_cannot_follow_it(tmp_path):
    site = SiteUnderTest(tmp_path, people(80))
    assert run_at(site, make_fit("pay ~ I(height + bmi > 220)", impute=5)).hold is Hold.UNUSUAL_EXPRESSION
    assert run_at(site, make_fit("pay ~ I(bmi / (height / 100)^2)", impute=5)).rows == 400


@pytest.mark.parametrize("lacking", [1, 5, 80])
def test_gaps_in_a_column_that_is_cut_hold_no_honest_job(tmp_path, lacking):
    site = SiteUnderTest(tmp_path, people(lacking))
    for terms in ("cut(bmi, c(-Inf, 45, 55, Inf)) + sex", "sex * I(bmi > 50) + pay", "poly(bmi, 2, raw = TRUE) + sex"):
        assert run_at(site, make_fit(f"y ~ {terms}", impute=5)).rows == 400
