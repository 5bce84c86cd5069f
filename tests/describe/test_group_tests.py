"""The p-values of a Table 1, against SciPy and statsmodels on the pooled rows."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency
from statsmodels.stats.oneway import anova_generic, anova_oneway

from describing import description, parties_of, runs
from smr_common.protocol.wire.jobs import task_digest
from smr_common.runtime.documents import to_json
from smr_server import SmrError
from smr_server._analyst.verification import verify_transcript
from smr_server._kinds.registry import read_result
from support import patients
from tests.harness.in_process import federate

ROWS = patients(900, 4).assign(ill=lambda rows: rows.event == 1, late=lambda rows: rows.age.where(rows.arm != "low"))


def table_of(rows, columns, by="arm", pool=False, sites=3):
    task = description(columns, by=by, tests=True)
    return read_result(task, json.dumps(federate(task, parties_of(task, runs(rows, sites), pool))))


def chi_squared(one, other):
    return pytest.approx(chi2_contingency(pd.crosstab(one, other), correction=False).pvalue)


@pytest.mark.parametrize(("by", "pool"), [("arm", False), ("arm", True), ("event", True)])
def test_p_values_are_those_of_the_pooled_rows(by, pool):
    rows = ROWS.assign(old=ROWS.age > 60)
    *numbers, old = table_of(rows, "age,dose,score,late,old", by, pool).columns
    assert (old.test, old.p_value) == ("chi-squared", chi_squared(rows.old, rows[by]))
    for column in numbers:
        known = rows.dropna(subset=column.name)
        exact = anova_oneway(known[column.name], known[by], use_var="unequal").pvalue
        assert column.test == "welch" and np.log(column.p_value) == pytest.approx(np.log(exact), rel=0.1, abs=0.1)
        told = [(own.mean, own.sd**2, own.rows - own.missing) for own in column.groups if own.rows > own.missing]
        assert column.p_value == pytest.approx(anova_generic(*np.array(told).T, use_var="unequal").pvalue)


def changed(column, value, places, rows=ROWS):
    rows = rows.copy()
    rows.loc[places, column] = value
    return rows


LOW = ROWS.index[ROWS.arm == "low"]
UNTESTED = {
    "a rare group": (changed("arm", "rare", [0]), "age,ill", "withheld"),
    "rare groups that hide no other": (changed("arm", [*"aabbcc"], range(6)), "age,ill", "withheld"),
    "a rare cell": (changed("ill", True, LOW[:1], changed("ill", False, LOW)), "ill", "withheld"),
    "few values at one site": (changed("age", np.nan, LOW[LOW < 300][5:]), "age", "withheld"),
    "one group": (ROWS.assign(arm="all"), "age,ill", "fewer than two groups"),
    "no variation": (ROWS.assign(age=1.0, ill=True), "age,ill", "do not vary"),
}


@pytest.mark.parametrize("case", UNTESTED)
def test_what_cannot_be_tested_has_no_p_value_and_a_reason(case):
    rows, columns, reason = UNTESTED[case]
    table = table_of(rows, columns)
    assert {column["p_value"] for column in table.printed()["columns"]} == {None}
    assert table.warning_codes[-1] == "not-tested" and reason in table.warnings[-1]
    assert "p is from" not in table.text()


def test_small_expected_counts_are_warned_of():
    rows = ROWS.assign(ill=ROWS.groupby("arm").cumcount() < 4)
    table = table_of(rows, "ill", sites=1)
    assert table.columns[0].p_value == chi_squared(rows.ill, rows.arm)
    assert table.warning_codes == ("small-counts",)


def test_the_option_changes_no_signed_result_and_is_kept_from_earlier_releases():
    plain, tested = (description("age,ill", by="arm", tests=tests) for tests in (None, True))
    signed = [federate(task, parties_of(task, [ROWS])) for task in (plain, tested)]
    assert signed[0] == signed[1] == to_json(read_result(plain, json.dumps(signed[0])))
    assert not {"p_value", "test"} & set(signed[0]["columns"][0])
    assert (plain.revision, tested.revision) == (2, 3)
    assert task_digest(tested.within(2)) == task_digest(plain) != task_digest(replace(plain, tests=True))


@pytest.mark.parametrize(("options", "advice"), [({}, "--by"), ({"by": "arm", "epsilon": 1}, "noise of --epsilon")])
def test_tests_need_groups_and_exact_figures(options, advice):
    with pytest.raises(SmrError, match=advice):
        description(None, tests=True, **options)


def test_every_output_has_the_same_p_values(clinics, all_patients, tmp_path):
    csv, page = tmp_path / "t.csv", tmp_path / "t.html"
    words = ("describe", "age", "factor(event)", "--by", "arm", "--tests", "--json", "--csv", csv, "--report", page)
    result = json.loads(clinics.server(*words).stdout)
    p = result["columns"][1]["p_value"]
    assert p == chi_squared(all_patients.event, all_patients.arm)
    assert pd.read_csv(csv).p_value.iloc[-1] == pytest.approx(p)
    assert f"<td>{p:.3g}</td>" in page.read_text() and "without continuity correction" in page.read_text()
    shown = clinics.session.wait(result["job"]).result()
    verdict = verify_transcript(clinics.session.transcript(result["job"]), None)
    assert shown.printed() == verdict.result.printed() == result and not verdict.corrected
    assert shown.text().split("\n")[0].split()[-2:] == ["p", "SMD"]
