"""`describe` through real processes: the command, its files, and the Python API."""

import json

import pandas as pd
import pytest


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
