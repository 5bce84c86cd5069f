"""Cox models and curves through real processes, gates and masks."""

import json

import numpy as np
import pytest

import smr_server
from follow_up import CENTRES, DATA, R, cohort, cox, curves, kaplan_meier
from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.disclosure.policy import Policy
from smr_client.operator_tools.preview import preview
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.options import make_fit
from support import ROOT, column, write_site
from tests.harness.cluster import Cluster

MARKUP = "<b>u"


@pytest.fixture(scope="module")
def centres(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("centres")) as cluster:
        for name, rows in DATA.dropna().replace({"ward": {"u": MARKUP}}).groupby("centre"):
            cluster.add_site(name, write_site(cluster.root / f"{name}-data", rows))
        cluster.wait_online()
        yield cluster


def assert_verifies(cluster, job):
    assert cluster.server("export", job, "--out", cluster.root / f"{job}.json").returncode == 0
    done = cluster.server("verify", cluster.root / f"{job}.json")
    assert done.returncode == 0, done.stderr


def test_a_cox_model_predicts_compares_reports_and_verifies(centres):
    with smr_server.connect(centres.home) as federation:
        small, large, stratified, clustered = (
            federation.fit(f"Surv(time, status) ~ age{more}", **options)
            for more, options in (("", {}), ("+ arm", {}), ("+ strata(ward)", {}), ("", {"cluster": "family"}))
        )
    assert "Efron's ties, stratified by site()" in large.summary()
    age, low, _ = large.params
    assert large.predict({"age": [50, 0], "arm": ["low", "high"]}).tolist() == pytest.approx(
        [np.exp(50 * age + low), 1]
    )
    comparison, gain = large.compare(small), large.to_dict()["log_likelihood"] - small.to_dict()["log_likelihood"]
    assert (comparison["test"], comparison["df"], comparison["statistic"]) == (
        "chi-squared",
        2,
        pytest.approx(2 * gain),
    )
    for other, message in ((stratified, "different strata"), (clustered, "independent rows")):
        with pytest.raises(smr_server.SmrError, match=message):
            large.compare(other)
    large.write_report(centres.root / "cox.html")
    assert "Test of proportional hazards" in (centres.root / "cox.html").read_text()
    assert_verifies(centres, clustered.job)


def test_the_survival_command_prints_draws_and_verifies(centres):
    page, formula = centres.root / "curves.html", "Surv(time, event) ~ ward"
    done = centres.server("survival", formula, "--times", "100,365", "--json", "--report", page)
    result = json.loads(done.stdout)
    assert [curve["group"] for curve in result["curves"]] == [MARKUP, "v"]
    point = result["curves"][1]["points"][1]
    assert list(point) == ["time", "survival", "conf_low", "conf_high", "at_risk"]
    assert point["survival"] == pytest.approx(
        kaplan_meier(DATA.dropna().query("ward == 'v'").drop(columns="start"), 365)[0], abs=0.01
    )
    assert page.read_text().count("<polyline") == 2 and MARKUP not in page.read_text()
    assert_verifies(centres, result["job"])
    with smr_server.connect(centres.home) as federation:
        again = federation.survival(formula, times=np.array([100, 365]))
    assert again.to_dict()["curves"] == result["curves"]
    assert again.to_frame().survival.iloc[-1] == point["survival"] and len(again.to_frame(steps=True)) > 20


def test_a_pool_with_real_masks_fits_and_draws(tmp_path):
    pool, expected = PoolUnderTest(tmp_path, CENTRES), R["fits"]["sampling_weights"]
    result = pool.run(expected["formula"], **expected["options"])
    assert column(result, "std_error") == pytest.approx(expected["std_error"], rel=2e-4)
    found = pool.run(make_survival("Surv(year, status) ~ ward", times=[0, 1, 2]))
    assert [p["survival"] for curve in found["curves"] for p in curve["points"]] == pytest.approx(R["curves"]["surv"])


def test_preview_shows_what_would_leave(tmp_path):
    rows = CENTRES[2]
    folder = write_site(tmp_path / "data", rows)
    model = preview(folder, "here", make_fit("Surv(time, status) ~ age + arm"), Policy(), None)
    assert (model.printed()["events"], model.shown.terms) == (rows.event.sum(), ("age", "armlow", "armnone"))
    assert f"Events, as sent: {rows.event.sum()}, coded 2" in model.text()
    counts = preview(folder, "here", make_survival("Surv(time, event) ~ ward"), Policy(), None).shown.counts
    assert sum(c.rows for c in counts if (c.group, c.what) == ("v", "events")) == rows.event[rows.ward == "v"].sum()
    assert min(count.rows for count in counts) >= 3


def test_two_jobs_that_end_follow_up_either_side_of_one_event_are_held(tmp_path):
    frame = cohort(600, 4)
    site, time = SiteUnderTest(tmp_path, frame), frame.time[frame.event == 1].sort_values().iloc[100]
    first, second = (
        site.describe(make_survival(f"Surv(time, event == 1 & time < {end}) ~ 1")) for end in (time - 1e-4, time + 1e-4)
    )
    assert first.rows == 600 and second.hold


@pytest.mark.parametrize("task", [make_fit("Surv(time, event) ~ age"), make_survival("Surv(time, event) ~ 1")])
def test_a_pool_that_restarts_before_every_message_gives_the_same_result(tmp_path, task):
    pool = PoolUnderTest(tmp_path, [cohort(15, seed) for seed in range(3)])
    steady = pool.run(task)
    pool.before_each = lambda site, request: site.restart()
    assert pool.run(task) == steady


def test_the_pages_name_every_field_of_the_results():
    model, found = cox(CENTRES, "Surv(time, event) ~ age"), curves([DATA], "Surv(time, event) ~ ward")
    curve = found["curves"][0]
    for names, fields in ((("cox", "reference"), model), (("survival",), [*found, *curve, *curve["points"][0]])):
        text = "".join((ROOT / f"docs/{name}.md").read_text() for name in names)
        assert [field for field in fields if f"`{field}`" not in text and field != "steps"] == []
