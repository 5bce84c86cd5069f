import csv
import json
import os
import pty
import re
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from smr_common.option_fields import options_of
from smr_common.protocol.fit import Fit
from smr_common.runtime.display import spreadsheet_text
from smr_server._analyst.spec import file_format
from support import patients, pooled, write_site
from tests.browser import Page, in_browser
from tests.harness.cluster import Cluster, command

HOSTILE = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "x\x1b[2J[bold]",
    "=cmd|' /C calc'!A0",
]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Two sites with hostile level names, and one fit with its files."""
    root = tmp_path_factory.mktemp("awkward")
    with Cluster(root) as cluster:
        for seed, name in enumerate("ab"):
            frame = patients(800, seed).assign(
                arm=np.resize(["!", *HOSTILE], 800), stage=np.resize([1, 2] if seed else ["I", "II"], 800)
            )
            cluster.add_site(name, write_site(root / f"{name}-data", frame.drop(columns="visits" if seed else "score")))
        files = ["--report", root / "report.html", "--representatives", root / "sent.csv"]
        cluster.done = cluster.server("fit", "event ~ arm + age", "--family", "binomial", *files)
        yield cluster


def test_level_names_stay_text_in_the_terminal_and_in_csv(awkward):
    assert awkward.done.returncode == 0
    assert "\x1b" not in awkward.done.stdout + awkward.done.stderr
    assert r"armx\x1b[2J[bold]" in awkward.done.stdout
    header = next(csv.reader((awkward.root / "sent.csv").read_text().splitlines()))
    assert f"arm{HOSTILE[3]}" in header
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in header)
    assert [spreadsheet_text(text) for text in ("=1+1", " @x", "\tx", "age")] == ["'=1+1", "' @x", "'\tx", "age"]


def test_the_report_shows_everything_in_a_browser_and_runs_nothing(awkward, tmp_path):
    html = in_browser(awkward.root / "report.html", tmp_path)
    page = Page(html)
    assert page.ids == {"coefficients", "wald", "forest", "convergence", "calibration", "flow", "sites", "released"}
    assert not {"script", "img", "link", "iframe"} & set(page.tags)
    assert page.links == []
    assert all(f"arm{level}\n" in page.text for level in HOSTILE)
    assert page.tags.count("circle") > 20
    assert not re.search(r"\b(nan|None|inf)\b", html)


def test_columns_shows_where_sites_disagree(awkward):
    columns = {column["name"]: column for column in json.loads(awkward.server("columns", "--json").stdout)}
    assert columns["stage"] == {"name": "stage", "kinds": {"a": "text", "b": "number"}, "disagree": True}
    assert columns["visits"] == {"name": "visits", "kinds": {"a": "number", "b": None}, "disagree": False}
    assert re.search(r"stage +text +number +kinds disagree", awkward.server("columns").stdout)


@pytest.mark.parametrize(
    "model", ["score ~ 1", "score ~ age + I(2 * age) --method mr", "visits ~ arm --family poisson --method smr"]
)
def test_a_report_can_be_made_of_any_fit(clinics, tmp_path, model):
    formula, *flags = model.split(" --")
    job = clinics.server(
        "fit", formula, *(word for flag in flags for word in f"--{flag}".split()), "--detach"
    ).stdout.strip()
    clinics.result(job)
    assert clinics.server("report", job, "--out", tmp_path / "r.html").returncode == 0
    assert not re.search(r"\b(nan|None|inf)\b", (tmp_path / "r.html").read_text())


def test_a_spec_file_holds_all_that_the_flags_do_and_flags_override_it(clinics, tmp_path):
    flags = {
        flag.replace("-", "_")
        for name in ("fit", "simulate")
        for flag in re.findall(r"^  --([a-z0-9-]+)", clinics.server(name, "--help").stdout, re.MULTILINE)
    }
    keys = {field.alias or name for name, field in file_format().model_fields.items()}
    assert flags - {"help", "home", "spec"} == keys - {"version", "formula"} >= options_of(Fit).keys()
    study = tmp_path / "study.yaml"
    study.write_text(
        "formula: visits ~ age\nfamily: poisson\nwhere: arm != 'low'\nsites: [south]\nlevel: 0.5\n"
        "json: yes\nreport: out.html"
    )
    result = json.loads(clinics.server("fit", "--spec", study, "--robust", "--level", "0.9").stdout)
    assert (result["family"], result["where"], result["robust"], result["level"]) == (
        "poisson",
        'arm != "low"',
        "HC1",
        0.9,
    )
    assert (len(result["sites"]), (tmp_path / "out.html").exists()) == (1, True)
    study.write_text("formula: visits ~ age\nfamly: poisson")
    assert "did you mean `family`" in clinics.server("fit", "--spec", study).stderr


def test_predict_reads_a_local_file_as_a_site_would(clinics, all_patients, tmp_path):
    job, new = clinics.fit("visits ~ arm + log(dose)", family="poisson")["job"], patients(30, 9)
    new.loc[4, "dose"] = None
    new.rename(columns=str.upper).to_csv(tmp_path / "new.csv", sep=";", decimal=",", encoding="utf-16")
    assert clinics.server("predict", job, tmp_path / "new.csv", "--out", tmp_path / "out.csv").returncode == 0
    expected = pooled("visits ~ arm + np.log(dose)", all_patients, sm.families.Poisson()).predict(new)
    assert pd.read_csv(tmp_path / "out.csv").prediction.tolist() == pytest.approx(
        expected.tolist(), rel=1e-6, nan_ok=True
    )
    new.assign(arm="sham").to_parquet(tmp_path / "new.parquet")
    done = clinics.server("predict", job, tmp_path / "new.parquet")
    assert (done.returncode, "no level 'sham'" in done.stderr) == (1, True)


def test_progress_is_redrawn_on_a_terminal_and_plain_elsewhere(clinics):
    plain = clinics.server("fit", "score ~ age").stderr
    assert "Round 2\n" in plain
    assert "\x1b" not in plain
    ours, theirs = pty.openpty()
    line = command("smr-server", "fit", "score ~ age", "--rounds", 4, "--json", "--home", clinics.home)
    process = subprocess.Popen(line, stdout=subprocess.PIPE, stderr=theirs, env=clinics.environment | {"TERM": "xterm"})
    os.close(theirs)
    drawn = b""
    with pytest.raises(OSError), os.fdopen(ours, "rb", 0) as terminal:
        while True:
            drawn += terminal.read(4096)
    assert json.loads(process.communicate()[0])["rounds"] == 4
    assert re.search(rb"round \d: \d of 2 sites done", drawn)
    assert re.search(rb"(north|south) +computing", drawn)


@pytest.mark.parametrize(
    ("program", "typed", "completed"), [("smr-server", "fit --fam", "--family"), ("smr-client", "pre", "preview")]
)
def test_shell_completion(program, typed, completed):
    words = {"COMP_WORDS": f"{program} {typed}", "COMP_CWORD": str(len(typed.split()))}
    environment = os.environ | words | {f"_{program.upper().replace('-', '_')}_COMPLETE": "complete_bash"}
    assert subprocess.run(command(program), env=environment, capture_output=True, text=True).stdout.split() == [
        completed
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit"], "Give a formula"),
        (["fit", "score ~ age +"], "Expected a column"),
        (["fit", "score ~ age", "--report", "no/such/folder/r.html"], "Cannot write"),
        (["fit", "score ~ age", "--rounds", "16"], "allows 15 rounds"),
        (["fit", "arm ~ age", "--family", "binomial"], "a binomial needs two"),
        (["fit", "score ~ relevel(arm, 'none')"], "Choose from: control, high, low"),
        (["show", "zzz"], "There is no job"),
        (["verify", "north.log"], "not a transcript"),
        (["invite", "a/b", "--out", "x"], "cannot be a name"),
        (["simulate", "y ~ x", "--data", "north.log"], "not a folder"),
    ],
)
def test_bad_input_gets_a_cause_and_no_traceback(clinics, words, message):
    done = clinics.server(*words)
    assert (done.returncode, done.stdout) == (1, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
