"""Sums over risk sets, against their definition, whichever way the rows are ranked, ordered and added up."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

from follow_up import cohort, cox
from smr_client.kinds.cox.risk_sets import RiskSets, rank_times
from support import column


@given(st.integers(0, 10**6), st.sampled_from([3, 40, 10**4]), st.sampled_from([1, 3, 100]), st.booleans())
def test_sums_are_those_of_the_definition(seed, times, strata, enters_late):
    rng = np.random.default_rng(seed)
    exit_, event, stratum = rng.integers(1, times + 1, 300), rng.random(300) < 0.5, rng.integers(0, strata, 300)
    entry, values = rng.integers(0, exit_) * enters_late, rng.random(300)
    sets = RiskSets(entry, exit_, event, stratum)
    of_stratum, time = np.unique([stratum[event], exit_[event]], axis=1)[:, :, None]
    at_risk = (stratum == of_stratum) & (entry < time) & (time <= exit_)
    at_risk, failing = (each[at_risk.sum(axis=1) > 1] for each in (at_risk, at_risk & event & (exit_ == time)))
    assert sorted(sets.rows) == np.flatnonzero(at_risk.any(axis=0)).tolist()
    assert np.array(sets.at_risk_and_failing(values[sets.rows])) == pytest.approx(np.array([at_risk, failing]) @ values)
    each, less = rng.random((2, sets.size))
    assert sets.while_at_risk(each, less) == pytest.approx((each @ at_risk - less @ failing)[sets.rows])


def test_keys_too_long_to_carry_their_places_give_the_same_order():
    rng = np.random.default_rng(1)
    entry, exit_, event, stratum = np.zeros(500, dtype=int), rng.integers(1, 9, 500), *rng.integers(0, 2, (2, 500))
    short, long = (RiskSets(entry, exit_, event > 0, stratum * step) for step in (1, 2**55))
    assert short.rows.tolist() == long.rows.tolist()


@pytest.mark.parametrize("shift", [0, 0.5, -20, 10**6])
def test_whole_days_are_ranked_as_any_other_times(shift):
    days = np.random.default_rng(1).integers(0, 50, 200) * 3.0
    assert (rank_times(None, days + shift)[1] == np.unique(days, return_inverse=True)[1] + 1).all()


def test_a_site_of_several_tiles_gives_the_fit_of_statsmodels():
    frame = cohort(40_000, 1)
    frame["time"] = np.ceil(frame.time / 30)
    result = cox([frame], "Surv(time, event) ~ age + arm")
    x = np.column_stack([frame.age, *(frame.arm == level for level in sorted({*frame.arm})[1:])])
    reference = PHReg(frame.time, x, frame.event, ties="efron").fit()
    assert column(result, "estimate") == pytest.approx(reference.params, rel=1e-6)
    assert column(result, "std_error") == pytest.approx(reference.bse, rel=1e-5)
