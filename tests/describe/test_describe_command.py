"""`describe` through real processes: the command, its files, and the Python API."""

import json

import pandas as pd
import pytest

import smr_server
from smr_server import SmrError


def test_the_command_writes_a_table_that_show_report_export_and_verify_take(clinics, all_patients, tmp_path):
    table, page, transcript = (tmp_path / name for name in ("t.csv", "t.html", "t.json"))
    result = json.loads(clinics.server("describe", "age", "arm", "--by", "site()", "--json", "--csv", table).stdout)
    age, arm = result["columns"]
    assert [(group["name"], group["rows"]) for group in age["groups"]] == [("north", 900), ("south", 700)]
    assert age["overall"]["mean"] == pytest.approx(all_patients.age.mean(), abs=0.2 * all_patients.age.sem())
    assert arm["overall"]["levels"] == all_patients.arm.value_counts().to_dict()
    assert pd.read_csv(table).query("column == 'arm' and group == 'Overall'")["count"].sum() == 1600

    clinics.server("show", result["job"], "--report", page)
    assert "Histogram of age" in page.read_text()
    clinics.server("export", result["job"], "--out", transcript)
    assert "median [Q1, Q3]" in clinics.server("verify", transcript).stdout


def test_python_describes_every_shared_column_and_names_one_that_no_site_has(clinics, all_patients):
    with smr_server.connect(clinics.home) as federation:
        table = federation.describe(by="arm", quantiles=[0.1])
        with pytest.raises(SmrError, match="No site has a value of `agee`"):
            federation.describe("agee")
    frame = table.to_frame().set_index(["column", "group"])
    assert set(frame.index.levels[0]) == set(all_patients) - {"arm"}
    low = all_patients.query("arm == 'low'").dose
    assert (low < frame.loc[("dose", "low"), "quantile_0.1"]).mean() == pytest.approx(0.1, abs=0.03)
    assert table.to_dict()["job"] == table.job in repr(table)
