"""Cox models against R's coxph(... + strata(site)), and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

from follow_up import CENTRES, DATA, R, cohort, cox
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from support import RULES, column
from tests.harness.in_process import NO_RULES, Site, federate, piece_of


def assert_as_r(result, expected):
    estimate, error = (np.array(expected[name], dtype=float) for name in ("estimate", "std_error"))
    known = ~np.isnan(estimate)
    assert [row["term"] for row in result["coefficients"]] == expected["terms"]
    assert (np.isnan(column(result, "estimate")) == ~known).all()
    assert column(result, "estimate")[known] == pytest.approx(estimate[known], abs=1e-5 * error[known].min())
    assert column(result, "std_error")[known] == pytest.approx(error[known], rel=2e-4)
    assert (result["rows"], result["events"]) == (expected["rows"], expected["events"])
    assert [result["null_log_likelihood"], result["log_likelihood"]] == pytest.approx(expected["loglik"], rel=1e-9)
    assert result["likelihood_ratio_test"]["statistic"] == pytest.approx(2 * np.diff(expected["loglik"])[0])
    assert result["score_test"]["statistic"] == pytest.approx(expected["score"])
    assert result["converged"] and result["rounds"] <= 7


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("name", R["fits"])
def test_a_fit_is_that_of_r(name, pool):
    expected = R["fits"][name]
    assert_as_r(cox(CENTRES, expected["formula"], pool=pool, **dict(expected["options"])), expected)


def test_the_result_says_what_was_fitted():
    result = cox(CENTRES, "Surv(time, event) ~ age + level + strata(ward)")
    assert (result["ties"], result["strata"], result["ratio"]) == ("efron", ["site()", "ward"], "hazard ratio")
    assert column(result, "ratio")[0] == pytest.approx(np.exp(column(result, "estimate")[0]))
    assert any("level; they are constant within each site" in warning for warning in result["warnings"])


def test_at_one_site_the_test_of_proportional_hazards_is_that_of_r():
    result = cox([DATA], "Surv(start, time, event) ~ age + arm + strata(ward)")
    assert {t["term"]: t["statistic"] for t in result["proportional_hazards"]} == pytest.approx(R["zph"], rel=1e-3)


@pytest.mark.parametrize("pool", [False, True])
def test_hazards_that_cross_are_found_over_several_sites(pool):
    frames = [cohort(500, seed) for seed in range(3)]
    for frame in frames:
        frame["time"] = np.where(frame.arm == "b", frame.time**2 / 500, frame.time)
    age, arm, _ = cox(frames, "Surv(time, event) ~ age + arm", pool=pool)["proportional_hazards"]
    assert arm["p_value"] < 1e-6 < 0.01 < age["p_value"]


@pytest.mark.parametrize("formula", ["Surv(time, event) ~ age + safe", "Surv(time, event) ~ age + I(1 - safe)"])
def test_a_monotone_likelihood_ends_within_the_round_limit_with_a_warning(formula):
    result = cox(CENTRES, formula)
    assert result["converged"] and result["rounds"] <= 12
    assert column(result, "estimate")[0] == pytest.approx(R["monotone"]["estimate"][0], rel=1e-5)
    assert result["log_likelihood"] == pytest.approx(R["monotone"]["loglik"][1])
    assert [w for w in result["warnings"] if w.startswith("Monotone") and "safe" in w and "age" not in w]


def test_a_rare_strong_term_whose_first_step_overshoots_converges():
    frame = cohort(3_000, 1)
    frame["rare"] = (frame.id % 100 == 0).astype(int)
    frame["time"] /= 1 + 60 * frame.rare
    result = cox([frame], "Surv(time, event) ~ rare + age")
    reference = PHReg(frame.time, frame[["rare", "age"]], frame.event, ties="efron")
    assert any(step["shortened"] for step in result["history"]) and result["rounds"] <= 12
    assert np.abs(reference.score(column(result, "estimate")) * column(result, "std_error")).max() < 1e-4


@pytest.mark.parametrize(("event", "none"), [("event", 0), ("status", 1)])
def test_a_site_with_no_events_adds_nothing_under_either_coding(event, none):
    quiet = CENTRES[0].assign(**{event: none})
    result = cox([*CENTRES, quiet], f"Surv(time, {event}) ~ age", robust=True)
    assert column(result, "estimate") == pytest.approx(R["fits"]["one_two"]["estimate"])
    assert result["events_by_site"]["s3"] == 0
    assert "No events at s3, whose rows therefore add nothing to the fit." in result["warnings"]


def test_a_site_with_nothing_but_ones_has_events_if_the_others_code_from_zero():
    assert cox([*CENTRES[:2], CENTRES[2].assign(event=1)], "Surv(time, event) ~ age")["events_by_site"]["s2"] == 200


def test_the_coding_is_decided_over_all_files_and_over_filtered_rows_too():
    fit, rows = make_fit("Surv(time, status) ~ age"), DATA.dropna()
    pieces = [piece_of(part, file) for file, (_, part) in enumerate(rows.groupby("status"))]
    assert federate(fit, [Site("s", fit, pieces, RULES)])["events"] == rows.event.sum()
    with pytest.raises(SmrError, match="No row has an event"):
        cox(CENTRES, "Surv(time, status) ~ age", where="status == 1")


@pytest.mark.parametrize(
    ("other", "pool", "message"),
    [
        ("status", False, "coded 0 and 1 at s1, but 1 and 2 at s2"),
        ("status", True, "event-codes"),
        ("copies - 1", False, "event-codes"),
        ("copies", False, "event-codes"),
    ],
)
def test_codes_that_disagree_end_the_job(other, pool, message):
    with pytest.raises(SmrError, match=message):
        cox([*CENTRES[:2], CENTRES[2].eval(f"event = {other}")], "Surv(time, event) ~ age", pool=pool)


def test_members_of_a_pool_may_have_one_row_or_none_or_no_event():
    frame = cohort(120, 3).assign(member=lambda f: f.id // 12)
    frame.loc[0, "member"], frame.loc[frame.member == 2, "event"], frame.loc[frame.member == 3, "age"] = 99, 0, np.nan
    result = cox([rows for _, rows in frame.groupby("member")], "Surv(time, event) ~ age + arm", pool=True, robust=True)
    rows = frame.dropna()
    x = np.column_stack([rows.age, rows.arm == "b"])
    assert column(result, "estimate") == pytest.approx(PHReg(rows.time, x, rows.event, strata=rows.member).fit().params)


def test_times_that_differ_only_by_rounding_are_tied():
    jittered = [rows.assign(year=(rows.year * 0.1 + rows.copies) - rows.copies) for rows in CENTRES]
    assert_as_r(cox(jittered, "Surv(year, event) ~ age + arm"), R["fits"]["heavy_ties"])


@given(st.integers(0, 10**6), st.sampled_from([3, 30, 3_000]), st.integers(1, 6))
def test_any_ties_strata_and_entries_give_the_likelihood_of_the_definition(seed, distinct, strata):
    rng = np.random.default_rng(seed)
    stop = rng.integers(0, distinct, 80)
    frame = pd.DataFrame({"stop": stop, "start": stop - rng.integers(1, distinct, 80), "x": rng.normal(size=80)})
    frame = frame.assign(event=rng.integers(0, 2, 80), g=rng.integers(0, strata, 80))
    result = cox([frame], "Surv(start, stop, event) ~ x + strata(g)", NO_RULES)
    start, stop, x, event, g = frame[["start", "stop", "x", "event", "g"]].to_numpy().T

    def log_likelihood(beta):
        risk, total = np.exp(beta * x), beta * x @ event
        for stratum, time in set(zip(g[event == 1], stop[event == 1], strict=True)):
            at_risk = (g == stratum) & (start < time) & (stop >= time)
            tied = risk[at_risk & (stop == time) & (event == 1)]
            total -= np.log(risk[at_risk].sum() - np.arange(len(tied)) * tied.mean()).sum()
        return total

    (beta,), (error,) = column(result, "estimate"), column(result, "std_error")
    below, at, above = (log_likelihood(beta + step * error) for step in (-0.01, 0, 0.01))
    assert result["log_likelihood"] == pytest.approx(at)
    assert [at - below, at - above] == pytest.approx([5e-5, 5e-5], rel=0.02)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(t, e) ~ x", {"family": "poisson"}, "needs --family cox"),
        ("t ~ x", {"family": "cox"}, r"needs the response Surv\("),
        ("Surv(t, e) ~ strata(g)", {}, "smr-server survival"),
        ("Surv(t, e) ~ x + (1 | g)", {}, "no random term"),
        ("Surv(t, e) ~ x", {"method": "mr"}, "smr-exact"),
        ("Surv(t, e) ~ x", {"blocks": 4}, "one block"),
    ],
)
def test_what_a_cox_model_cannot_take_is_refused_by_name(formula, options, message):
    with pytest.raises(SmrError, match=message):
        make_fit(formula, **options)
