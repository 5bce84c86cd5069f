"""Long tails and wide bounds, with noise."""

import numpy as np
import pandas as pd
import pytest

from describing import description, parties_of
from smr_common.protocol.options import make_fit
from tests.harness.in_process import run_job
from tests.harness.seeded_noise import seeded_noise


@pytest.fixture(autouse=True)
def repeatable():
    with seeded_noise(1):
        yield


def warnings_of(frame, formula, **options):
    fit = make_fit(formula, epsilon=1, **options)
    return " ".join(run_job(fit, parties_of(fit, [frame[::2], frame[1::2]])).warnings)


def test_a_tail_that_noise_may_hide_is_warned_of():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"tx": rng.integers(0, 2, 6_000), "usual": rng.normal(20, 5, 6_000)})
    frame["cost"] = np.where(rng.random(6_000) < 0.02, rng.uniform(100, 600, 6_000), frame.usual)
    frame["visits"] = rng.negative_binomial(0.3, 0.1, 6_000)
    assert "clipped" in warnings_of(frame, "cost ~ tx", bounds="cost=0:600,tx=0:1")
    assert "clipped" in warnings_of(frame, "visits ~ tx", bounds="tx=0:1", family="quasipoisson")
    assert "long tail" not in warnings_of(frame, "usual ~ tx", bounds="usual=0:40,tx=0:1")


@pytest.mark.parametrize("bounds", ["v=0:60", "v=0:365", "v=-5000:20000"])
def test_quartiles_are_near_however_wide_the_bounds(bounds):
    values = np.random.default_rng(1).lognormal(1, 1, 4_000)
    task = description(["v"], epsilon=1, bounds=bounds)
    (group,) = run_job(task, parties_of(task, [pd.DataFrame({"v": values})])).columns[0].groups
    ranks = [np.mean(values < quartile) for quartile in (group.q1, group.median, group.q3)]
    assert ranks == pytest.approx([0.25, 0.5, 0.75], abs=0.09)


def test_bounds_too_wide_to_refine_are_warned_of():
    task = description(["v"], epsilon=1, bounds="v=0:1e9")
    result = run_job(task, parties_of(task, [pd.DataFrame({"v": np.arange(4_000.0) % 10})]))
    assert any("known only to within" in warning for warning in result.warnings)
