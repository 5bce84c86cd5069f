"""The commands, the Python API and a study, on real processes."""

import json
import shutil

import pytest

import smr_server
from browser import Page
from reported import ROWS, R
from smr_common.study.reading import check_plan
from support import ROOT, write_site
from tests.harness.cluster import Cluster

PLAN = ROOT / "tests/reporting/plan.yaml"
MARKUP = "<b>m</b>"


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    """Site a answers alone, and b, c and d as a pool."""
    root = tmp_path_factory.mktemp("reporting")
    with Cluster(root) as cluster:
        for name, rows in ROWS.replace({"sex": {"m": MARKUP}}).groupby("site"):
            cluster.add_site(name, write_site(root / f"{name}-data", rows.drop(columns="site")))
        cluster.form_pool("east", ["b", "c", "d"])
        cluster.wait_online()
        with smr_server.connect(cluster.home) as cluster.api:
            yield cluster


def test_further_fits_are_found_again_and_a_pool_is_one_entry(federation, tmp_path):
    fit = federation.api.fit("event ~ treated + age", family="binomial", by_site=True, subgroups=["sex", "stage"])
    own = fit.meta_analysis.query("term == 'treated'").set_index("site").estimate
    assert [*own.index[1:]] == ["a", "east"] and own["a"] == pytest.approx(R["by_site"]["logit"]["own"][0], abs=1e-4)
    assert [*fit.subgroups.query("factor == 'stage'").estimate] == pytest.approx(
        R["subgroups"]["stage"]["estimate"], abs=1e-4
    )
    shown = federation.server("show", fit.job, "--json", "--report", report := tmp_path / "fit.html")
    assert json.loads(shown.stdout) == fit.to_dict() == federation.api.result(fit.job).to_dict()
    assert "meta_analysis" not in federation.api.result(fit.subgroups.job[0]).to_dict()
    page = Page(report.read_text())
    assert {"forest", "forest-2", "forest-3", "forest-4", "flow"} <= page.ids and "b" not in page.tags
    assert "Odds ratio of each term, with 95% intervals, on a logarithmic axis" in page.text and MARKUP in page.text


def test_margins_and_the_flow_on_the_command_line(federation, tmp_path):
    job = federation.api.fit("event ~ arm * sex + age", family="binomial").job
    files = ["--csv", tmp_path / "m.csv", "--report", tmp_path / "m.html"]
    result = json.loads(federation.server("margins", job, "arm", "--where", "arm == 'high'", "--json", *files).stdout)
    assert [own["estimate"] for own in result["means"]] == pytest.approx(
        R["margins"]["among"]["means"]["estimate"], abs=1e-5
    )
    assert len((tmp_path / "m.csv").read_text().splitlines()) == 8 and "Risk ratio" in (tmp_path / "m.html").read_text()
    overall, *_ = json.loads(federation.server("flow", result["job"], "--json").stdout)
    assert (overall["total"], overall["analysed"]) == (len(ROWS), sum(ROWS.arm == "high"))
    federation.server("export", result["job"], "--out", tmp_path / "t.json")
    assert "Risk difference" in federation.server("verify", tmp_path / "t.json").stdout


def test_a_site_that_took_no_part_gives_no_margins(federation):
    fit = federation.api.fit("score ~ sex", sites="east")
    assert federation.api.margins(fit, "sex").flow().analysed[0] == 1100
    with pytest.raises(smr_server.SmrError, match="unknown-fit"):
        federation.api.margins(fit, "sex", sites="a")


def test_weights_and_competing_risks_in_python(federation, tmp_path):
    table = federation.api.describe(["age", "sex"], by="treated", weights="w")
    table.write_report(tmp_path / "t.html")
    assert "Balance before and after" in (tmp_path / "t.html").read_text() and table.to_frame().unweighted_smd[0] > 0.5
    curves = federation.api.survival("Surv(time, factor(cause)) ~ 1", times=730)
    curves.write_report(tmp_path / "c.html")
    assert [*curves.to_frame().columns[:4]] == ["group", "cause", "time", "incidence"]
    assert curves.to_frame().incidence.sum() == pytest.approx(0.44, abs=0.02)


def test_a_study_reports_all_of_it_after_one_approval(tmp_path):
    study = smr_server.simulate_study(PLAN, {name: rows for name, rows in ROWS.groupby("site") if name < "c"})
    found = study.to_dict()["analyses"]
    assert study.done and [*found][2:5] == ["main", "main.by.sex", "main.by.older"]
    assert [own["approved"] for own in found.values()] == [[]] * 7
    main = found["main"]["result"]
    assert found["main.by.sex"]["result"]["wald_tests"] == []
    assert [own["name"] for own in main["meta_analysis"][1]["sites"]] == ["a", "b"]
    assert [effect["level"] for own in main["subgroups"] for effect in own["effects"]] == ["m", "f", "FALSE", "TRUE"]
    assert [curve["cause"] for curve in found["causes"]["result"]["curves"]] == ["2", "1"] * 2
    assert found["risks"]["result"]["differences"][0]["estimate"] > 0.1
    page = Page(study.write(out := tmp_path / "out").read_text())
    for words in ("in subgroups", "random-effects", "delta method", "Aalen-Johansen", "Balance", "Filtered out"):
        assert words in page.text
    assert {"main+subgroups.csv", "main+meta_analysis.csv", "risks.csv"} <= {p.name for p in (out / "tables").iterdir()}
    with pytest.warns(UserWarning, match="simulation"):
        assert smr_server.verify_study(out)["jobs"] == 9
    shutil.copy(out / "transcripts/main+site1.json", out / "transcripts/main+site2.json")
    with pytest.raises(smr_server.SmrError, match=r"main\+site2.json: .*sites"):
        smr_server.verify_study(out)


def test_the_same_plan_runs_on_dummy_rows_in_a_pool(tmp_path):
    (plan := tmp_path / "plan.yaml").write_text(PLAN.read_text() + "pool: true\n")
    study = smr_server.simulate_study(plan)
    assert study.done, study.summary()
    assert len(study.to_dict()["analyses"]["main"]["result"]["meta_analysis"][0]["sites"]) == 1


@pytest.mark.parametrize(
    ("analysis", "words"),
    [
        ("x: {margins: main}", "say whose levels"),
        ("x: {margins: main, factor: age}", "is a number"),
        ("x: {margins: main, factor: stage}", "has no `stage`"),
        ("x: {margins: balance, factor: sex}", "Name the fit of a GLM"),
        ("x: {fit: event ~ treated, subgroups: [smoker]}", "unknown variable `smoker`"),
        ("MAIN.by.sex: {fit: event ~ age}", "need the name `main.by.sex`"),
    ],
)
def test_a_plans_mistakes_are_found_without_rows(analysis, words):
    (mistake,) = check_plan(f"{PLAN.read_text()}  {analysis}\n".encode()).mistakes
    assert words in mistake.message
