"""The figures of `describe` against R and pandas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from describing import FLCHAIN, describe, description, flchain, run_at, runs
from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.kinds.describe.ranks import RankSketch
from smr_common.errors import SmrError
from smr_server._kinds.describe.report import report_html
from smr_server._outputs.csv_files import records_csv
from support import patients

QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
SHAPES = {
    "skewed": lambda rng, n: rng.lognormal(0, 1.2, n),
    "heavy-tailed": lambda rng, n: rng.standard_t(3, n),
    "counts": lambda rng, n: rng.poisson(2, n).astype(float),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.35),
    "thirds": lambda rng, n: rng.integers(1, 6, n) / 3,
    "years": lambda rng, n: rng.integers(1990, 2021, n).astype(float),
    "seconds": lambda rng, n: 1.7e9 + rng.normal(0, 0.01, n),
    "two clusters": lambda rng, n: rng.normal(size=n) + 1e6 * (rng.random(n) < 0.5),
    "constant": lambda rng, n: np.full(n, 0.1),
}


def miss(values, estimate, probability):
    return max((values < estimate).mean() - probability, probability - (values <= estimate).mean())


def assert_close(group, column, scale=1.0):
    values = column.dropna()
    assert (group["rows"], group["missing"]) == (len(column), column.isna().sum())
    mean, sd = (values / scale).mean(), (values / scale).std()
    assert group["mean"] / scale == pytest.approx(mean, rel=1e-15, abs=0.2 * sd / len(values) ** 0.5)
    assert group["sd"] / scale == pytest.approx(sd, rel=0.02, abs=1e-15)
    worst = max(miss(values, group[name], probability) for name, probability in QUARTILES.items())
    assert worst <= group["quantile_error"] + 1e-4 <= 0.0301


@pytest.mark.parametrize("pool", [False, True])
def test_real_data_agree_with_r_at_sites_whose_ages_do_not_overlap(pool):
    frame = flchain()
    result = describe(runs(frame, 3), list(FLCHAIN["numbers"]), by="sex", pool=pool).printed()
    for column in result["columns"]:
        expected = FLCHAIN["numbers"][column["name"]]
        assert [group["name"] for group in column["groups"]] == ["F", "M"]
        assert column["smd"] == pytest.approx(expected["smd"], abs=0.01)
        for group in (column["overall"], *column["groups"]):
            own = expected["groups"].get(group["name"], expected["overall"])
            assert (group["rows"], group["missing"]) == (own["rows"], own["missing"])
            assert abs(group["mean"] - own["mean"]) <= 0.2 * own["sd"] / (own["rows"] - own["missing"]) ** 0.5
            assert group["sd"] == pytest.approx(own["sd"], rel=0.02)
            assert all(own[name][0] <= group[name] <= own[name][1] for name in QUARTILES)


@settings(max_examples=30)
@given(st.sampled_from(sorted(SHAPES)), st.sampled_from([1, -1, 1e-200, 1e200]), st.booleans(), st.integers(0, 99))
def test_any_shape_at_any_scale_is_within_the_tolerances(shape, scale, pool, seed):
    rng = np.random.default_rng(seed)
    frames = [pd.DataFrame({"x": SHAPES[shape](rng, rows) * scale}) for rows in rng.integers(400, 3_000, 3)]
    frames[0].iloc[:2] = np.nan
    (group,) = describe(frames, "x", pool=pool).printed()["columns"][0]["groups"]
    assert_close(group, pd.concat(frames).x, abs(scale))


def test_many_rows_in_many_pieces_with_a_filter_and_further_quantiles():
    frame = patients(300_000, 1)
    result = describe([frame], ["log(dose)", "visits"], where="age > 40", quantiles=[0.02, 1 / 3], pieces=40).printed()
    kept = frame.query("age > 40")
    for column, values in zip(result["columns"], (np.log(kept.dose), kept.visits), strict=True):
        assert_close(group := column["groups"][0], values)
        assert max(miss(values, value, float(p)) for p, value in group["quantiles"].items()) < 0.005
        drawn = np.histogram(values, np.array(column["edges"]) - 1e-9)[0] / len(values)
        assert group["histogram"] == pytest.approx(drawn, abs=0.012)


def test_a_sketch_counts_the_rows_below_any_value_within_its_stated_error():
    parts = [np.sort(np.random.default_rng(n).lognormal(n / 10, 2, 9_000).round(2)) for n in range(40)]
    sketch, *others = map(RankSketch.of, parts)
    for other in others:
        sketch = sketch.join(other)
    values = np.sort(np.concatenate(parts))
    below = np.append(0, np.cumsum(sketch.weights))[sketch.values.searchsorted(values)]
    assert np.abs(below - values.searchsorted(values)).max() <= sketch.error < len(values) / 1_000
    assert len(sketch.values) < 70_000 and (sketch.values[-50:] == values[-50:]).all()


def test_levels_are_counted_exactly_and_their_difference_is_tableones():
    frame = patients(900, 1).assign(old=lambda f: f.age > 60)
    frame.loc[:9, "arm"] = None
    arm, old = describe(runs(frame, 3), "arm,old", by="event").printed()["columns"]
    for group, (_, rows) in zip(arm["groups"], frame.groupby("event"), strict=True):
        assert group == {
            "name": group["name"],
            "rows": len(rows),
            "missing": rows.arm.isna().sum(),
            "levels": dict(rows.arm.value_counts()),
        }
    one, other = (own.value_counts(normalize=True)[["high", "low"]].to_numpy() for _, own in frame.groupby("event").arm)
    covariance = sum(np.diag(p) - np.outer(p, p) for p in (one, other)) / 2
    assert arm["smd"] == pytest.approx(((one - other) @ np.linalg.solve(covariance, one - other)) ** 0.5)
    p, q = frame.groupby("event").old.mean()
    assert (old["kind"], old["smd"]) == ("boolean", pytest.approx(abs(p - q) / ((p - p * p + q - q * q) / 2) ** 0.5))


def test_what_one_site_withholds_is_null_and_the_rest_is_marked_as_partial():
    frames = [patients(600, 1), patients(600, 2)]
    frames[1] = frames[1].drop(frames[1].query("arm == 'low'").index[4:])
    result = describe(frames, "age", by="arm")
    *complete, low = result.printed()["columns"][0]["groups"]
    ages = pd.concat(frames).groupby("arm").age
    for group in complete:
        assert_close(group, ages.get_group(group["name"]))
    assert (low["rows"], low["mean"], low["sd"]) == (ages.size()["low"], None, None)
    assert low["partial"]["mean"] == pytest.approx(frames[0].query("arm == 'low'").age.mean(), abs=0.1)
    assert miss(ages.get_group("low"), low["median"], 0.5) <= low["quantile_error"] <= 0.03
    assert "~" in result.text() and "withheld at s1" in result.warnings[0]


def test_a_quantile_that_may_be_over_three_points_out_is_null():
    frames = [patients(21, seed) for seed in range(4)]
    (group,) = describe(frames, "age").printed()["columns"][0]["groups"]
    assert None in [group[name] for name in QUARTILES] and group["partial"]["quantile_error"] > 0.03
    assert miss(pd.concat(frames).age, group["partial"]["median"], 0.5) <= group["partial"]["quantile_error"]


@pytest.mark.parametrize("pool", [False, True])
def test_a_column_that_a_site_lacks_is_missing_there_and_one_of_another_kind_is_withheld(pool):
    frames = [patients(300, 1), patients(200, 2).drop(columns="dose"), patients(100, 3).assign(age="unknown")]
    result = describe(frames, "dose,age", pool=pool)
    dose, age = (column["groups"][0] for column in result.printed()["columns"])
    assert_close(dose, pd.concat(frames).dose)
    assert (age["rows"], age["missing"] or None, age["mean"], age["median"]) == (600, None, None, None)
    assert ("disagree on its kind" if pool else "`age` is text at s2") in " ".join(result.warnings)
    assert pool or "`dose` is absent or empty at s1" in result.warnings[0]


def test_sites_that_spell_yes_and_no_differently_are_joined():
    flags = np.arange(100) < 30
    frames = [pd.DataFrame({"x": own}) for own in (flags, np.where(flags, "Yes", "No"), np.where(flags, "y", "n"))]
    assert describe(frames, "x").columns[0].groups[0].levels == {"FALSE": 210, "TRUE": 90}


def test_files_with_dates_declared_orders_identifiers_and_unreadable_columns(tmp_path):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.random.default_rng(1).integers(0, 900, 400), "D")
    frame = patients(400, 1).assign(**{"seen on": days, "name": [f"p{n}x" for n in range(400)]})
    site = SiteUnderTest(tmp_path, frame.assign(dose=[*frame.dose[:200], "lots", *frame.dose[201:]]))
    (site.data / "dataset.yaml").write_text("columns: {arm: {levels: [low, high, control]}}")
    result = run_at(site, description(["seen on", "arm", "name", "dose"]))
    seen, arm, name, dose = (column["groups"][0] for column in result.printed()["columns"])
    assert abs(pd.Timestamp(seen["mean"]) - days.mean()).days <= 2
    assert miss(days, pd.Timestamp(seen["median"]), 0.5) < 0.03 and seen["median"] in result.text()
    assert list(arm["levels"]) == ["low", "high", "control"]
    assert name == {"name": "Overall", "rows": 400, "missing": 0, "levels": {}}
    assert (dose["missing"], dose["mean"]) == (None, None) and "`dose` cannot be read at s" in " ".join(result.warnings)


def test_a_pool_whose_members_have_a_few_rows_or_none_answers_as_one_site_does():
    frame = patients(240, 1)
    frames = [frame[:1], frame[1:5], frame[5:], patients(30, 2).assign(age=10.0)]
    options = {"columns": "age,visits,arm", "by": "event", "where": "age > 15"}
    pooled, alone = describe(frames, pool=True, **options), describe([frame], **options)
    assert pooled.printed()["columns"] == alone.printed()["columns"]


def test_labels_stay_text_in_the_page_and_the_spreadsheet():
    frame = patients(300, 1).replace({"arm": {"low": "=1+1", "high": "<script>"}})
    result = describe([frame], "age,arm", by="arm")
    assert "<script>" not in report_html(description("age"), result, None)
    assert ",'=1+1," in records_csv(result.records()) and ",=1+1" not in records_csv(result.records())


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("age", {"quantiles": "0,0.5"}, "No minimum or maximum"),
        ("age", {"quantiles": "half"}, "takes probabilities"),
        ([], {}, "no column to describe"),
        ("poly(age, 2)", {}, "poly"),
        ("age", {"by": "dose"}, "max-levels"),
        ("age", {"where": "age"}, "wrong-kind"),
        ("age", {"where": "age > 200"}, "min-block-rows"),
    ],
)
def test_bad_input_names_its_cause(columns, options, message):
    with pytest.raises(SmrError, match=message):
        describe([patients(300, 1)], columns, **options)


def test_a_pool_keeps_the_order_that_one_member_declares(tmp_path):
    pool = PoolUnderTest(tmp_path, [patients(40, seed) for seed in range(3)])
    (pool.sites["m1"].data / "dataset.yaml").write_text("columns: {arm: {levels: [low, high, control]}}")
    (column,) = pool.run(description("age", by="arm"))["columns"]
    assert [group["name"] for group in column["groups"]] == ["low", "high", "control"]
