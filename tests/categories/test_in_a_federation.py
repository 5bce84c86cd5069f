"""Models of categories through real processes: declared orders, predictions, comparisons and the commands."""

import io
import json

import pandas as pd
import pytest

import smr_server
from support import ROOT, patients, write_site

ROWS = pd.read_csv(ROOT / "tests/categories/reference.csv")
CASES = json.loads((ROOT / "tests/categories/reference.json").read_text())
WORDS = {0: "none", 1: "mild", 2: "bad", 10: "worst"}
ROWS["pain"] = pd.Categorical(ROWS.grade.map(WORDS), list(WORDS.values()), ordered=True)
ROWS["sorted"] = ROWS.pain.cat.rename_categories(list("abcd"))


@pytest.fixture(scope="module", params=[False, True], ids=["alone", "pool"])
def federation(request):
    with smr_server.simulate([ROWS[:300], ROWS[300:600], ROWS[600:]], pool=request.param) as running:
        yield running


@pytest.mark.parametrize(
    ("response", "names"), [("pain", "none|mild"), ("sorted", "a|b"), ("ordered(pain)", "none|mild")]
)
def test_the_files_order_counts(federation, response, names):
    result = federation.fit(f"{response} ~ age + arm", family="ordinal")
    assert result.thresholds.index[0] == names
    assert [*result.params, *result.thresholds.estimate] == pytest.approx([*CASES[0]["estimate"].values()], abs=1e-3)


@pytest.mark.parametrize("case", [CASES[1], CASES[5], CASES[8]])
def test_predictions_are_rs(federation, case):
    shares = federation.fit(case["formula"], **case["options"]).predict(ROWS[:2].assign(age=[ROWS.age[0], None]))
    assert list(shares) == ["0", "1", "2", "10"] and shares.iloc[1].isna().all()
    assert shares.iloc[0].tolist() == pytest.approx(case["first"], abs=1e-4)


@pytest.mark.parametrize(("family", "df"), [("ordinal", 3), ("multinomial", 9)])
def test_nested_fits_compare(federation, family, df, tmp_path):
    null, whole = (federation.fit(f"grade ~ {terms}", family=family) for terms in ("1", "age + arm"))
    found = null.compare(whole)
    assert (found["test"], found["df"]) == ("chi-squared", df)
    assert found["statistic"] == pytest.approx(whole.null_deviance - whole.deviance)
    assert len(null.params) == df // 9 * 3 and null.summary()
    null.write_report(tmp_path / "null.html")
    with pytest.raises(smr_server.SmrError, match="no one fitted mean"):
        federation.evaluate(whole)


def test_orders_that_leave_two_levels_open_are_refused():
    def site(rows, levels):
        kept = rows[rows.pain.isin(levels)]
        return kept.assign(pain=kept.pain.cat.set_categories(levels))

    frames = [
        site(ROWS[:450], ["none", "bad"]),
        site(ROWS[450:700], ["mild", "bad"]),
        site(ROWS[700:], ["mild", "bad"]),
    ]
    for pool in (False, True):
        with (
            smr_server.simulate(frames, pool=pool) as running,
            pytest.raises(smr_server.SmrError, match="settle the order"),
        ):
            running.fit("pain ~ age", family="ordinal")


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_commands(clinics, tmp_path, family):
    model = ['factor(arm, levels = c("control", "low", "high")) ~ age + event', "--family", family]
    files = ["--report", tmp_path / "r.html", "--representatives", tmp_path / "r.csv"]
    result = json.loads(clinics.server("fit", *model, "--json", *files).stdout)
    assert ("control|low" if family == "ordinal" else "high:event") in (tmp_path / "r.html").read_text()
    assert pd.read_csv(tmp_path / "r.csv").columns[-1] == ("low|high" if family == "ordinal" else "high:event")
    clinics.server("export", result["job"], "--out", tmp_path / "t.json")
    assert "as stated" in clinics.server("verify", tmp_path / "t.json").stdout
    rows = write_site(tmp_path, patients(5, 3)) / "data.csv"
    shares = pd.read_csv(io.StringIO(clinics.server("predict", result["job"], rows).stdout), index_col="row")
    assert list(shares) == ["control", "low", "high"] and shares.sum(axis=1).tolist() == pytest.approx([1] * 5)
    preview = ["preview", *model, "--data", clinics.root / "north-data"]
    assert sum(json.loads(clinics.client("north", *preview, "--json").stdout)["first_round"]["weights"]) == 900
    assert "would not wait" in clinics.client("north", *preview).stdout
