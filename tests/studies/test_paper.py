import csv
import json
import re
import shutil
import time
import zipfile
from dataclasses import replace

import docx
import pytest

import smr_server
from browser import Page, in_browser
from smr_server._outputs.csv_files import csv_text
from smr_server._pages.charts import Axis
from smr_server._pages.forests import ratio_ticks
from smr_server._study.folder import write_folder
from smr_server._study.outcome import AnalysisOutcome
from smr_server._study.paper import paper_files
from support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:this is a simulation's output", "ignore:.cost < 0. is the same")

TITLE = "=cmd|' /C calc'!A0 </title><script>alert(1)</script> \\x1b[2J\\x00"
LEVEL = "</text><script>"
MODELS = ("hazard", "ranked", "chosen", "spent", "counted", "share", "by_ward", "noisy")


@pytest.fixture(scope="module")
def study():
    return smr_server.simulate_study(ROOT / "tests/studies/plans/registry.yaml")


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    return study.write(tmp_path_factory.mktemp("paper")).parent


@pytest.fixture(scope="module")
def results(folder):
    analyses = json.loads((folder / "results.json").read_text())["analyses"]
    return {name: analysis["result"] for name, analysis in analyses.items()}


@pytest.fixture(scope="module")
def word(folder):
    return docx.Document(folder / "tables.docx")


def records(folder, name):
    with (folder / "tables" / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def word_table(word, caption):
    captions = [paragraph.text for paragraph in word.paragraphs if paragraph._p.style == "Caption"]
    (table,) = (table for text, table in zip(captions, word.tables, strict=True) if text.startswith(caption))
    return [[cell.text for cell in row.cells] for row in table.rows]


def shown(text):
    return pytest.approx(float(text.replace(",", "")), rel=1e-3)


def report_of(record):
    return Page(paper_files(record)["report.html"].decode())


def only(record, *names, **changes):
    """The other analyses are waiting."""
    waiting = AnalysisOutcome("waiting", error=smr_server.SmrError("waiting", "Waiting for north."))
    outcomes = {name: own if name in names else waiting for name, own in record.outcomes.items()}
    return replace(record, outcomes=outcomes, **changes)


def test_models_of_every_family_run_on_dummy_rows_which_are_marked(study, results):
    assert {name: state for name, state in study.states.items() if state != "done"} == {"nobody": "refused"}
    assert study.dummy and "DUMMY ROWS" in study.summary()
    assert results["hazard"]["levels"]["stage"] == ["4", "1", "2", "3"]
    assert results["chosen"]["levels"]["country"] == ["NA", "=EU", 'a, "b"', "None"]
    assert results["ranked"]["response_levels"] == ["poor", "fair", "good"]


def test_the_page_has_every_section_in_a_browser_and_text_stays_text(study, folder, tmp_path):
    html = in_browser(folder / "report.html", tmp_path)
    page, ids = Page(html), re.findall(r'<\w+ [^>]*\bid="([^"]+)"', html)
    sections = {f"analysis-{number + 1}" for number in range(len(study.states))}
    assert {"contents", "methods", "flow", "appendix", "curves-3", *sections} <= page.ids
    assert len(ids) == len(page.ids) and sum(name.startswith("forest-") for name in ids) == len(MODELS)
    assert not {"script", "img", "iframe", "i"} & set(page.tags) and "injected" not in page.ids
    assert {link.removeprefix("#") for link in page.links} <= page.ids and "default-src 'none'" in html
    for text in (TITLE, LEVEL, "<img src=x onerror=alert(2)> & why.", "DUMMY ROWS", study.code, "[min-block-rows]"):
        assert text in page.text
    for text in ("Table 1. Characteristics", "blood pressure (mmHg), mean (SD)", "ROC curve", "(admitted - born)"):
        assert text in page.text


def test_the_methods_say_what_was_done_and_nothing_else(study):
    whole, part = (report_of(own).text for own in (study._record, only(study._record, "spent")))
    for text in (
        "(Table 2) by Cox regression, stratified by site and grade, with Efron's method for ties",
        "Standard errors were clustered by ward, with the HC0 sandwich (Table 8)",
        "with a random intercept for ward, fitted by restricted maximum likelihood (REML)",
        "differentially private with epsilon 2 and delta 1e-06 (Table 11)",
        "The other analyses added no noise",
        "each time was first replaced by one that several people share",
    ):
        assert text in whole and text not in part
    assert "We modelled Cost of the stay (Table 6) by gamma regression with the log link." in part
    assert "11 gave no result" in part and "Waiting for north." in part
    assert "no methods to report" in report_of(only(study._record)).text


def test_the_csv_files_have_the_numbers_of_the_results(folder, results):
    tables = {name: results[name]["coefficients"] for name in MODELS}
    tables["ranked+thresholds"] = results["ranked"]["thresholds"]
    tables["hazard+proportional_hazards"] = results["hazard"]["proportional_hazards"]
    tables["one_cause"] = [point for curve in results["one_cause"]["curves"] for point in curve["points"]]
    for name, expected in tables.items():
        keys = [key for key in expected[0] if key != "term"]
        found = [[json.loads(row[key] or "null") for key in keys] for row in records(folder, name)]
        assert found == [[row[key] for key in keys] for row in expected], name
    assert float(records(folder, "check")[0]["auc"]) == results["check"]["auc"]
    assert float(records(folder, "table")[0]["mean"]) == results["table"]["columns"][0]["overall"]["mean"]
    assert not (folder / "tables/nobody.csv").exists()


def test_contrasts_are_in_every_output_and_an_unknown_term_is_a_warning(study, folder, word):
    analyses = study.to_dict()["analyses"]
    ranked, crisis = analyses["ranked"], analyses["ranked"]["result"]["coefficients"][-1]
    twice, gap, mistyped = ranked["contrasts"].values()
    assert (twice["std_error"], twice["ratio"]) == pytest.approx((2 * crisis["std_error"], crisis["ratio"] ** 2))
    assert mistyped is None and "contrasts" not in analyses["hazard"]
    assert [(row["contrast"], float(row["conf_low"])) for row in records(folder, "ranked+contrasts")] == [
        ("'=twice <i>", twice["conf_low"]),
        ("gap", gap["conf_low"]),
    ]
    header, first, second = word_table(word, "Table 4b. Contrasts")
    assert (header[4], twice["ratio"], second[4]) == ("Odds ratio", shown(first[4]), "")
    page = Page((folder / "report.html").read_text()).text
    assert "gap = fair|good - poor|fair" in page and "from the model's covariance (Table 4)" in page
    assert "=twice <i>" in study.summary()
    for text in (page, study.summary(), ranked["warnings"][-1]):
        assert "`mistyped` is left out. The fit has no term `crisisTREU`. Did you mean `crisisTRUE`?" in text


def test_the_flow_has_only_counts_that_left_the_sites(folder, results):
    flow = {(row["analysis"], row["site"]): row for row in records(folder, "+flow")}
    for site in results["spent"]["sites"]:
        row = flow["spent", site["name"]]
        assert (row["filter"], int(row["analysed"]), int(row["dropped"])) == (
            "billed",
            site["rows"],
            site["rows_dropped"],
        )
    assert (flow["hazard", ""]["eligible"], flow["hazard", ""]["analysed"]) == ("3000", str(results["hazard"]["rows"]))
    assert (flow["noisy", ""]["eligible"], flow["noisy", ""]["has_noise"]) == ("", "True")
    assert (flow["nobody", ""]["state"], flow["nobody", ""]["analysed"]) == ("refused", "")


def test_the_word_tables_have_the_numbers_of_the_results(study, word, results):
    for name in MODELS:
        header, *rows = word_table(word, f"Table {list(study.states).index(name) + 1}. ")
        for cells, expected in zip(rows, results[name]["coefficients"], strict=True):
            row = dict(zip(header, cells, strict=True))
            assert [expected["estimate"], expected["std_error"]] == [shown(row["Estimate"]), shown(row["Std. error"])]
            ends = ("ratio_low", "ratio_high") if results[name]["ratio"] else ("conf_low", "conf_high")
            if row["95% CI"]:
                assert [expected[end] for end in ends] == [shown(end) for end in row["95% CI"].split(" to ")]
    assert word_table(word, "Table 1. ")[1][:2] == ["Rows", f"{results['table']['rows']:,}"]
    assert [row[0] for row in word_table(word, "Table 2. ")[1:4]] == ["stage: 1", "stage: 2", "stage: 3"]
    assert all(table.rows[0]._tr.xpath("w:trPr/w:tblHeader") for table in word.tables)


def test_text_stays_text_in_word_and_in_csv_and_both_are_marked_as_dummy(folder, word):
    assert word.paragraphs[0].text == TITLE and "</w:t>" in word.paragraphs[1].text
    assert word_table(word, "Table 3. ")[1][0] == LEVEL
    assert "DUMMY ROWS" in word.sections[0].header.paragraphs[-1].text
    rows = [row for path in (folder / "tables").iterdir() for row in records(folder, path.stem)]
    cells = {cell for row in rows for cell in row.values()}
    assert {"'=EU", "'@SUM(A1)", 'a, "b"', "'=1+1 <b id=injected>\a"} <= cells
    assert [cell for cell in cells if re.match(r"[=+@]|-\D", cell)] == []
    assert {row["dummy"] for row in rows} == {"True"}
    assert csv_text([["a\r=1", -1]]) == '"a\r=1",-1\n'


def test_the_paper_of_real_sites_has_no_mark(study):
    real = paper_files(only(study._record, "spent", is_dummy=False, is_simulated=False))
    assert not real["tables/spent.csv"].partition(b"\n")[0].endswith(b"dummy")
    for name in ("report.html", "tables.docx"):
        assert not re.search(b"dummy rows|simulation", real[name], re.IGNORECASE)
    assert "SIMULATION" in report_of(only(study._record, "spent", is_dummy=False)).text


def test_a_table_too_wide_for_paper_is_continued(study, tmp_path):
    record = only(study._record, "table")
    outcome = record.outcomes["table"]
    columns = tuple(replace(column, groups=column.groups * 40) for column in outcome.result.columns[:1])
    record.outcomes["table"] = replace(outcome, result=replace(outcome.result, columns=columns))
    write_folder(tmp_path, record)
    tables = [table for table in docx.Document(tmp_path / "tables.docx").tables if table.cell(1, 0).text == "Rows"]
    widths = [len(table.columns) - 1 for table in tables]
    assert (sum(widths), max(widths)) == (82, 7)


@pytest.mark.parametrize(("low", "high"), [(-1e-9, 1e-9), (-0.2, 0.3), (-1.8, 0.0), (-2, 4), (-9, 30), (-4000, 4000)])
def test_an_axis_of_ratios_has_a_few_ticks_and_one_of_them_is_1(low, high):
    ticks = ratio_ticks(Axis(low, high, 0, 1))
    assert (0, "1") in ticks and 3 <= len({label for _, label in ticks}) == len(ticks) <= 10


def test_the_folder_verifies_at_another_time(study, folder, monkeypatch):
    later = time.time() + 400 * 86_400
    monkeypatch.setattr(time, "time", lambda: later)
    verdict = smr_server.verify_study(folder)
    assert verdict["analyses"] == study.states
    assert {"report.html", "tables.docx", "tables/+flow.csv", "tables/hazard.csv"} <= set(verdict["files"])
    with zipfile.ZipFile(folder / "tables.docx") as packed:
        assert {(each.date_time[0], each.compress_type) for each in packed.infolist()} == {(1980, zipfile.ZIP_STORED)}


@pytest.fixture
def small(study, tmp_path):
    """A folder with two results, which is quick to verify."""
    return write_folder(tmp_path / "out", only(study._record, "spent", "by_ward")).parent


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("tables/spent.csv", b"(Intercept),", b"(Intercept),1"),
        ("report.html", b"DUMMY ROWS", b"REAL ROWS"),
        ("tables.docx", b"DUMMY ROWS", b"REAL  ROWS"),
        ("results.json", b'"rows": ', b'"rows": 1'),
    ],
)
def test_an_edited_file_does_not_verify(small, name, old, new):
    (small / name).write_bytes((small / name).read_bytes().replace(old, new))
    with pytest.raises(smr_server.SmrError, match=f"does not verify: {name} is not what the signed results give"):
        smr_server.verify_study(small)


def test_an_edited_or_swapped_transcript_does_not_verify(small):
    one, other = (small / "transcripts" / f"{name}.json" for name in ("spent", "by_ward"))
    sound = one.read_text()
    reply = json.loads(sound)["messages"][2]
    one.write_text(sound.replace(reply, reply[:40] + ("B" if reply[40] == "A" else "A") + reply[41:]))
    with pytest.raises(smr_server.SmrError, match=r"does not verify: transcripts/spent\.json: .*signature"):
        smr_server.verify_study(small)
    shutil.copy(other, one)
    other.write_text(sound)
    with pytest.raises(smr_server.SmrError, match=r"transcripts/spent\.json: .*another of the study's jobs"):
        smr_server.verify_study(small)


def test_writing_again_removes_stale_files_and_keeps_those_of_the_user(study, small):
    mine = [small / "notes.txt", small / "tables/mine.csv"]
    for path in mine:
        path.write_text("mine")
    assert (small / "tables/by_ward+random_effects.csv").exists()
    write_folder(small, only(study._record, "spent"))
    assert list(small.rglob("by_ward*")) == [] and [path.read_text() for path in mine] == ["mine", "mine"]
    assert smr_server.verify_study(small)["analyses"]["by_ward"] == "waiting"
