"""A Cox model's baseline hazard and concordance: against R, and what they could tell of one row."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from describing import evaluate, evaluation, parties_of
from reported import ROWS, SITES, figures, fitted
from smr_common.errors import SmrError
from smr_common.protocol.messages import Describe, Plan, Query
from smr_common.protocol.options import make_fit
from smr_common.refusals import Refusal
from smr_server._outputs.prediction import predict
from support import ROOT
from tests.harness.in_process import NO_RULES

R = json.loads((ROOT / "tests/prediction/reference.json").read_text())
TIMES = [365, 730, 1825]
MODELS = {
    "plain": ("Surv(time, cause == 1) ~ age + sex + treated", {}),
    "late": ("Surv(entry, time, cause == 1) ~ age + arm", {}),
    "weighted": ("Surv(time, cause == 1) ~ age + sex", {"weights": "w"}),
    "tied": ("Surv(ceiling(time / 365) * 365, cause == 1) ~ sex + arm", {}),
    "strata": ("Surv(time, cause == 1) ~ age + treated + strata(sex)", {}),
}
PLAIN = MODELS["plain"][0]


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", [*MODELS][:4])
def test_the_baseline_is_that_of_basehaz_and_a_pools_is_its_members_mean(name, pool):
    result = fitted(MODELS[name][0], pool=pool, baseline=TIMES, **MODELS[name][1])[1]
    expected = np.array(R["cox"][name]["baseline"])
    expected = expected.mean(axis=0) if pool else expected.ravel()
    assert figures(result.baseline, "cumulative_hazard") == pytest.approx(expected, rel=0.002)
    assert figures(result.baseline, "time") == TIMES * (1 if pool else 4)


def test_times_in_another_unit_have_the_same_hazard():
    result = fitted(PLAIN.replace("time", "time / 365"), baseline=[1, 2, 5])[1]
    expected = np.ravel(R["cox"]["plain"]["baseline"])
    assert figures(result.baseline, "cumulative_hazard") == pytest.approx(expected, rel=0.002)


def test_predict_gives_the_survival_of_survfit_at_the_named_site():
    fit, result = fitted(PLAIN, baseline=TIMES)
    rows = pa.table({"age": [50, 72, None], "sex": ["f", "m", "f"], "treated": [0, 1, 0]})
    found = pd.DataFrame(predict(fit, result, rows, linear=False, site="s1"))
    assert [*found] == ["survival_365", "survival_730", "survival_1825"]
    assert found.to_numpy()[:2] == pytest.approx(np.array(R["survival"]), abs=0.001)
    assert found.iloc[2].isna().all()
    assert [*predict(fit, result, rows, linear=True, site=None)] == ["prediction"]
    with pytest.raises(SmrError, match=r"--site and one of: s0, s1, s2 and s3"):
        predict(fit, result, rows, linear=False, site=None)


def test_a_pool_predicts_without_a_site_and_a_time_beyond_the_follow_up_is_withheld():
    fit, result = fitted(PLAIN, pool=True, baseline=[365, 5000])
    assert result.baseline[1].cumulative_hazard is None and "withheld" in result.warning_codes
    rows, said = pa.table({"age": [50], "sex": ["f"], "treated": [0]}), []
    found = [predict(fit, result, rows, linear=False, site=site, warn=said.append) for site in (None, "pool", "s2")]
    assert len({own["survival_365"][0] for own in found}) == 1 and np.isnan(found[0]["survival_5000"][0])
    assert "5000" in said[0]


def small_site(rows=60):
    rng = np.random.default_rng(3)
    return pd.DataFrame({"t": rng.uniform(1, 900, rows), "e": rng.random(rows) < 0.7, "x": rng.normal(size=rows)})


def baseline_at(frame, times, beta, **setting):
    fit = make_fit("Surv(t, e) ~ x", baseline=times)
    (site,) = parties_of(fit, [frame], **setting)
    site.answer(Describe())
    told = site.answer(Query(Plan(("0", "1"), ((),), 1), 0, "baseline", (np.array([beta]),)))
    return told if isinstance(told, Refusal) else told.arrays[0]


def test_no_two_times_of_any_jobs_have_a_single_event_between_them():
    frame = small_site()
    events = np.sort(frame.t[frame.e])[:30]
    between = (events[1:] + events[:-1]) / 2

    def steps(**setting):
        return len({baseline_at(frame, [time], 0.0, **setting)[0] for time in between})

    assert steps(rules=NO_RULES) == len(between)  # Each event's time can then be found by bisection.
    assert steps() <= len(between) // 3 + 2


def test_the_last_person_at_risk_does_not_give_their_linear_predictor():
    frame = small_site().sort_values("t").assign(e=True)
    frame.iloc[-3:, [0, 2]] = [1001, 1.5], [1002, 1.5], [1003, x := -2.9]
    free = baseline_at(frame, [1000, 1003], 1.0, rules=NO_RULES)
    assert -np.log(free[1] - free[0]) == pytest.approx(x, abs=0.03)
    before = baseline_at(frame, [1000], 1.0)[0]
    told = [baseline_at(frame, [1000, time], 1.0)[1] for time in np.arange(1001, 1030)]
    assert before > 0 and set(told) == {before, -1}


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_concordance_is_rs(name, pool):
    result = evaluate(evaluation(SITES, MODELS[name][0], **MODELS[name][1]), SITES, pool=pool)
    assert result.concordance == pytest.approx(R["cox"][name]["concordance"], abs=0.0006)
    assert result.concordance_std_error == pytest.approx(R["cox"][name]["std_error"], rel=0.04)
    assert result.rows == len(ROWS) and "Concordance" in result.text()


@given(st.integers(0, 10**6))
def test_the_pairs_are_those_of_a_plain_count(seed):
    rng, rows = np.random.default_rng(seed), 40
    frame = pd.DataFrame(
        {name: rng.integers(0, most, rows) for name, most in zip("xegad", (5, 2, 2, 4, 5), strict=True)}
    )
    frame["t"] = frame.a + frame.d + 1
    task = evaluation([frame] * 5, "Surv(a, t, e) ~ x + strata(g)")
    one, other = (frame.add_suffix(end) for end in "12")
    pairs = one.merge(other, how="cross").query(
        "g1 == g2 and e1 == 1 and a2 < t1 and (t2 > t1 or t2 == t1 and e2 == 0)"
    )
    expected = (np.sign(pairs.x1 - pairs.x2).mean() + 1) / 2
    result = evaluate(replace(task, coefficients=(1.0,)), [frame] * 3, pool=True, rules=NO_RULES)
    assert result.concordance == pytest.approx(expected, abs=1 / (3 * len(pairs)))


def test_coefficients_that_swap_one_pair_mostly_give_the_same_concordance():
    frame = small_site().assign(z=np.random.default_rng(4).normal(size=60), e=True)
    task, (x, z) = evaluation([frame], "Surv(t, e) ~ x + z"), frame[["x", "z"]].to_numpy().T
    swaps = np.sort((-np.subtract.outer(x, x) / (np.subtract.outer(z, z) + np.eye(60)))[np.triu_indices(60, 1)])[
        900:941
    ]
    slopes = (swaps[1:] + swaps[:-1]) / 2

    def changes(**setting):
        told = [evaluate(replace(task, coefficients=(1.0, b)), [frame], **setting).concordance for b in slopes]
        return np.count_nonzero(np.diff(told)) / (len(told) - 1)

    assert changes() < 0.3


def test_a_site_outside_the_fit_is_checked_and_one_with_two_events_refuses():
    task = evaluation(SITES[:1], PLAIN)
    result = evaluate(task, SITES[:2])
    assert figures(result.sites, "external") == [False, True] and 0.5 < result.sites[1].concordance < 0.7
    rare = SITES[1].assign(cause=(np.arange(len(SITES[1])) < 2) * 1)
    with pytest.raises(SmrError, match="too-few-events"):
        evaluate(task, [rare])
    silent = evaluate(task, [SITES[0], SITES[1].assign(cause=0)])
    assert silent.concordance == silent.sites[0].concordance and silent.warning_codes == ("no-events",)


@pytest.mark.parametrize(
    ("formula", "times", "words"),
    [
        ("y ~ x", 365, "needs a Cox model"),
        ("Surv(t, e) ~ x + strata(g)", 365, "Make the factor a term"),
        ("Surv(t, e) ~ x", "0,365", "after 0"),
        ("Surv(t, e) ~ x", "1y", "takes numbers"),
        ("Surv(t, e) ~ x", range(1, 12), "at most 10"),
    ],
)
def test_times_that_cannot_be_given_are_an_error(formula, times, words):
    with pytest.raises(SmrError, match=words):
        make_fit(formula, baseline=times)
