"""Results that would mislead without a word more, or a digit."""

import numpy as np
import pandas as pd
import pytest

from describing import describe
from follow_up import cohort, cox, parties
from grouped_rows import EXPECTED, FRAMES, parties_of
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from smr_server._outputs.comparison import compare
from support import column, fit_in_process
from tests.harness.in_process import run_job


def weighed(seed, factor=1.0, mean=75.0):
    rng = np.random.default_rng(seed)
    frame = cohort(400, seed).assign(weight=rng.normal(mean, 14, 400).clip(5), g=np.arange(400) // 5)
    frame["y"], frame["case"] = frame.weight / 10 + rng.normal(size=400), rng.integers(0, 2, 400)
    return frame.assign(weight=frame.weight * factor)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ age + weight", {}),
        ("weight ~ age", {}),
        ("case ~ log(weight)", {"family": "binomial"}),
        ("y ~ weight + (1 | g)", {}),
        ("Surv(time, event) ~ weight", {}),
    ],
)
def test_pounds_beside_kilograms_are_named(formula, options):
    def warned(odd):
        warnings = fit_in_process([weighed(1), odd, weighed(3)], formula, **options)["warnings"]
        return [warning for warning in warnings if "another unit" in warning]

    (warning,) = warned(weighed(2, 2.2))
    assert "weight" in warning and "1 (2." in warning
    assert not warned(weighed(2, mean=95.0))


@pytest.mark.parametrize("pool", [False, True])
def test_an_exactly_linear_response_is_fitted(pool):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"x": rng.integers(0, 50, 60) * 1.0, "z": rng.integers(0, 2, 60)})
        frame["y"] = [3 * frame.z, 2 * frame.x, 1.8 * frame.x + 32][seed % 3]
        fit = make_fit("y ~ x" if seed % 3 else "y ~ z")
        result = run_job(fit, parties(fit, [frame[:30], frame[30:]], pool=pool))
        assert (result.coefficients[1].estimate, result.warnings) == (pytest.approx([3, 2, 1.8][seed % 3]), ())


def test_one_residual_beside_an_exact_line_is_refused_or_leaves_no_trace():
    x = np.arange(1.0, 101)
    for size in 10.0 ** -np.arange(3, 15):
        try:
            result = fit_in_process([pd.DataFrame({"x": x, "y": 2 * x + size * (x == 7)})], "y ~ x")
        except SmrError as error:
            assert error.code == "max-row-share"
        else:
            assert size < 1e-9 and result["deviance"] == 0


def test_rows_that_complete_leaves_out_count_as_dropped():
    frame = weighed(1).assign(pay=lambda f: f.pay.mask(f.id % 10 == 0))
    for where, dropped in ((None, 40), ("id < 100 | id >= 300", 20)):
        (site,) = fit_in_process([frame], "y ~ age", complete="pay,weight", where=where)["sites"]
        assert (site["rows"], site["rows_dropped"]) == (9 * dropped, dropped)
    assert make_fit("y ~ age", complete="pay").within(1).revision == 1


def test_an_odds_ratio_for_income_shows_its_interval():
    fit = make_fit("case ~ income", family="binomial")
    result = run_job(fit, parties(fit, [weighed(1).assign(income=lambda f: 3_000 * f.pay)]))
    ratio, low, high = map(float, result.coefficient_rows()[2][-3:])
    assert low < ratio < high
    assert np.log([low, high]) == pytest.approx(
        [result.coefficients[1].conf_low, result.coefficients[1].conf_high], abs=1e-6
    )


def test_clustered_fits_are_compared_by_the_robust_wald_test():
    def fitted(formula, **options):
        fit, sites = parties_of(FRAMES, formula, family="binomial", **options)
        return fit, run_job(fit, sites)

    found = compare(fitted("event ~ x", cluster="g"), fitted("event ~ a + x", cluster="g"))
    assert (found.test, found.df, found.statistic) == ("wald", 2, pytest.approx(EXPECTED["wald"], rel=1e-4))
    assert "Wald test" in found.text() and "AIC favours" not in found.text()
    with pytest.raises(SmrError, match="Only the smaller"):
        compare(fitted("event ~ x", cluster="g"), fitted("event ~ a + x"))


def test_the_test_of_proportional_hazards_says_that_it_is_not_that_of_r():
    fit = make_fit("Surv(time, event) ~ age")
    assert "not R's cox.zph()" in run_job(fit, parties(fit, [cohort(300, 1)])).text()


def test_intervals_that_are_open_only_by_rounding_change_nothing():
    frame = cohort(300, 1).assign(start=0.0, time=lambda f: np.ceil(f.time / 100) * 0.1)
    slivers = frame[:20].assign(start=0.3, time=0.1 + 0.2)
    plain, with_slivers = (
        cox([rows], "Surv(start, time, event) ~ age") for rows in (frame, pd.concat([frame, slivers]))
    )
    assert column(with_slivers, "estimate") == pytest.approx(column(plain, "estimate"), rel=1e-9)


def test_a_negative_time_is_refused_unless_it_is_a_logarithm():
    frame = cohort(300, 1)
    with pytest.raises(SmrError, match="negative-time"):
        cox([frame], "Surv(time - 50, event) ~ age")
    assert cox([frame], "Surv(log(time / 50), event) ~ age")["rows"] == 300


def test_a_partial_figure_says_its_rows_and_overall_is_never_one_groups():
    frames = [weighed(seed) for seed in (1, 2)]
    frames[1].loc[frames[1].index[frames[1].arm == "b"][2:], "weight"] = np.nan
    result = describe(frames, ["weight"], by="arm")
    told = result.columns[0].groups[1].partial
    assert told.figure_rows["mean"] == (frames[0].arm == "b").sum()
    assert "rows behind ~" in result.text()
    overall = describe(frames[1:], ["weight"], by="arm").columns[0].overall
    assert np.isnan([overall.mean, overall.partial.mean, overall.partial.median]).all()


@pytest.mark.parametrize("seed", range(4))
def test_no_more_lies_beyond_a_histograms_axis_than_it_says(seed):
    values = np.random.default_rng(seed).lognormal(0, 2, (4, 50))
    (found,) = describe([pd.DataFrame({"v": own}) for own in values], ["v"]).columns
    outside = np.mean((values < found.edges[0]) | (values >= found.edges[-1]))
    assert outside - 1e-4 <= found.groups[0].beyond < outside + 0.15
