import json
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from smr_common.kinds.models import MODELS
from support import ROOT, patients, write_site
from tests.harness.cluster import command


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run(command("hatchling", "build", "-t", "wheel", "-d", tmp_path), cwd=ROOT, check=True)
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-compile", *tmp_path.glob("*.whl")]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True)
    # The dependencies come from this environment, but not its link to the checkout.
    (packages,) = (tmp_path / "env/lib").glob("*/site-packages")
    (packages / "dependencies.pth").write_text(site.getsitepackages()[0])
    where = subprocess.run(
        [python, "-c", "import smr_client; print(smr_client.__file__)"], cwd=tmp_path, capture_output=True, text=True
    )
    assert Path(where.stdout.strip()).is_relative_to(packages)
    line = [
        python.with_name("smr-server"),
        "simulate",
        "score ~ age",
        "--data",
        write_site(tmp_path / "a", patients(200, 1)),
    ]
    done = subprocess.run([*line, "--json", "--report", "r.html"], cwd=tmp_path, capture_output=True, text=True)
    assert json.loads(done.stdout)["converged"]
    assert "Observed against fitted" in (tmp_path / "r.html").read_text()


RESULTS = [f"smr_server._kinds.{model.name}.result" for model in MODELS]


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("smr_server._cli, smr_client.cli", "numpy grpc pydantic rich cryptography"),
        ("smr_server._analyst.session, smr_server._results.model_fit, smr_common.protocol.options", "numpy pydantic"),
        (", ".join(["smr_server._analyst.fit_sources", *RESULTS]), "numpy pydantic jinja2"),
    ],
)
def test_help_and_fit_import_nothing_heavy(modules, heavy):
    loaded = subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; print(*sys.modules)"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert not set(heavy.split()) & set(loaded.stdout.split())


def test_the_study_runs(tmp_path):
    line = [
        sys.executable,
        "-m",
        "benchmarks.study",
        "models",
        "iterations",
        "--quick",
        "--processes",
        "1",
        "--out",
        tmp_path,
    ]
    assert subprocess.run(line, cwd=ROOT).returncode == 0
    assert "| cloglog | 43.6 / " in (tmp_path / "tables.md").read_text()


def test_the_benchmarks_site_without_rules_still_finds_what_it_switches_off():
    command = [sys.executable, "-m", "benchmarks.unguarded_site", "--help"]
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == 0
