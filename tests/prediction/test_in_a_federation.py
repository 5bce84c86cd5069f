"""Imputation, penalties and absolute risk in the commands, the Python API and a study, on real processes."""

import json

import numpy as np
import pandas as pd
import pytest

import smr_server
from browser import Page
from support import ROOT, write_site
from tests.harness.cluster import Cluster

ROWS = pd.read_csv(ROOT / "tests/missing/rows.csv")
MICE = json.loads((ROOT / "tests/missing/reference.json").read_text())
PLAN = ROOT / "tests/prediction/plan.yaml"
TERMS = "age + sex + log(bmi) + smoking"
MARKUP = "m<b>x</b>"


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    """Site a answers alone, and b, c and d as a pool. Site a has one row of a third sex."""
    root, rows = tmp_path_factory.mktemp("prediction"), ROWS.replace({"sex": {"m": MARKUP}})
    rows.loc[1400:, "site"] = "d"
    with Cluster(root) as cluster:
        for name, own in rows.assign(kind=rows.sex.mask(rows.index == 0, "x")).groupby("site"):
            cluster.add_site(name, write_site(root / f"{name}-data", own.drop(columns="site")))
        cluster.form_pool("east", ["b", "c", "d"])
        cluster.wait_online()
        with smr_server.connect(cluster.home) as cluster.api:
            yield cluster


def verified(federation, job, folder):
    federation.server("export", job, "--out", folder / "t.json")
    return federation.server("verify", folder / "t.json").stdout


def test_an_outside_site_leaves_out_its_one_row_with_a_new_level(federation, tmp_path):
    fit = federation.api.fit("event ~ age + kind", family="binomial", sites="east")
    found = federation.api.evaluate(fit, sites="a")
    assert found.nobs == 599 and "`kind`" in found.warnings[0] and found.gini == pytest.approx(2 * found.auc - 1)
    assert (found.thresholds.sensitivity.diff().dropna() < 0).all()
    assert "Sensitivity" in verified(federation, found.job, tmp_path)
    pd.DataFrame({"age": [50, 60], "kind": ["f", "x"]}).to_csv(new := tmp_path / "new.csv", index=False)
    assert "--skip-unseen" in federation.server("predict", fit.job, new).stderr
    done = federation.server("predict", fit.job, new, "--skip-unseen")
    assert done.stdout.splitlines()[2] == "2," and "Warning: Row 2" in done.stderr


def test_an_imputed_fit_repeats_and_verifies(federation, tmp_path):
    flags = [f"event ~ {TERMS}", "--family", "binomial", "--impute", "20", "--sites", "east", "--json"]
    first = json.loads(federation.server("fit", *flags, "--report", report := tmp_path / "fit.html").stdout)
    again = federation.api.fit(flags[0], family="binomial", impute=20, sites="east")
    assert first["coefficients"] == again.to_dict()["coefficients"] and first["rows"] == 900
    assert again.params["log(bmi)"] == pytest.approx(MICE["logistic"]["estimate"][3], abs=again.bse["log(bmi)"])
    assert again.conf_int().to_numpy() == pytest.approx(again.to_frame()[["conf_low", "conf_high"]].to_numpy())
    assert 0.1 < again.to_frame().missing_information["log(bmi)"] < 0.5
    assert "Missing info." in Page(report.read_text()).text and "Imputed column" in verified(
        federation, again.job, tmp_path
    )


def test_a_penalty_by_bic_has_its_path_drawn(federation, tmp_path):
    flags = ["--family", "binomial", "--penalty", "bic", "--json", "--report", report := tmp_path / "fit.html"]
    result = json.loads(federation.server("fit", f"event ~ {TERMS} + pay", *flags).stdout)
    assert result["coefficients"][-1]["estimate"] == 0 and len(result["penalty_path"]) == 100
    page = Page(report.read_text())
    assert {"path", "bic"} <= page.ids and "forest" not in page.ids and "b" not in page.tags and MARKUP in page.text
    assert "chosen by BIC" in verified(federation, result["job"], tmp_path)
    fit = federation.api.result(result["job"])
    assert fit.penalty == result["penalty"] and fit.bse.isna().all() and federation.api.evaluate(fit).auc > 0.6


def test_absolute_risk_and_the_concordance(federation, tmp_path):
    fit = federation.api.fit("Surv(time, died) ~ age + bmi", baseline=[365, 1825])
    assert [*fit.baseline.site] == ["a", "a", "east", "east"]
    ROWS.dropna(subset="bmi").to_csv(rows := tmp_path / "rows.csv", index=False)
    lines = federation.server("predict", fit.job, rows, "--site", "c").stdout.splitlines()
    survival = fit.predict(rows, site="east")
    assert lines[0] == "row,survival_365,survival_1825" and float(lines[1].split(",")[1]) == survival.iloc[0, 0]
    assert survival.survival_365.mean() == pytest.approx(np.mean(ROWS.time > 365), abs=0.04)
    found = json.loads(federation.server("evaluate", fit.job, "--json", "--report", tmp_path / "e.html").stdout)
    assert 0.6 < found["concordance"] < 0.7 and "Concordance" in (tmp_path / "e.html").read_text()
    assert "Baseline hazard by" in verified(federation, fit.job, tmp_path)


def test_an_operator_can_preview_an_imputed_fit(federation):
    shown = federation.client("a", "preview", "--data", federation.root / "a-data", f"score ~ {TERMS}", "--impute", "5")
    assert f"Imputed values: {ROWS[:600].dropna(subset='score').bmi.isna().sum()} of bmi" in shown.stdout


def test_a_study_reports_all_of_it_after_one_approval(tmp_path):
    study = smr_server.simulate_study(PLAN, {name: rows for name, rows in ROWS.groupby("site") if name < "c"})
    found = study.to_dict()["analyses"]
    assert study.done and [own["approved"] for own in found.values()] == [[]] * 6
    assert found["imputed"]["result"]["rows"] == 1100 and len(found["risk"]["result"]["baseline"]) == 4
    page = Page(study.write(out := tmp_path / "out").read_text())
    for words in (
        "chained equations",
        "Rubin's rules",
        "chosen by BIC",
        "(ridge)",
        "Harrell's",
        "Thresholds",
        "path of",
    ):
        assert words in page.text
    assert "no value was imputed" not in page.text
    assert {"risk+baseline.csv", "checked+thresholds.csv"} <= {path.name for path in (out / "tables").iterdir()}
    with pytest.warns(UserWarning, match="simulation"):
        assert smr_server.verify_study(out)["jobs"] == 6


def test_the_same_plan_runs_on_dummy_rows_in_a_pool(tmp_path):
    (plan := tmp_path / "plan.yaml").write_text(PLAN.read_text() + "pool: true\n")
    study = smr_server.simulate_study(plan)
    assert study.done, study.summary()
    assert study.to_dict()["analyses"]["imputed"]["result"]["imputation"]["sites"][0]["incomplete_rows"] > 0
