import configparser
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from smr_client.disclosure.policy import load_policy
from smr_common.protocol.options import fit_of
from smr_common.runtime.processes import NEEDS_OPERATOR
from smr_server._analyst.spec import load_spec
from smr_server._service.config import load_config
from support import ROOT, patients, write_site
from tables import read
from tests.harness.cluster import command, until

DEPLOY = ROOT / "deploy"


def test_the_sample_configuration_loads_and_does_what_it_says(tmp_path):
    config = load_config(DEPLOY / "config")
    assert (config.public_address, config.listening_address) == ("smr.example.org:443", "[::]:7443")
    study = load_spec(DEPLOY / "config/study.yaml")
    fit = fit_of(study.formula, study.options)
    assert all(map(load_policy(DEPLOY / "config/policy.yaml").permits, fit.columns()))
    shutil.copy(DEPLOY / "config/dataset.yaml", tmp_path)
    (tmp_path / "t.csv").write_text(
        "Alter;Geschlecht;Stadium;Aufnahme;Rezidiv\n41,5;2;ii;02/01/1970;ja\n-99;1;II;unbekannt;nein\n"
    )
    rows = read(tmp_path, "age", "sex", "stage", "admitted", "relapse").fillna(-1).to_numpy().tolist()
    assert rows == [[41.5, "female", "II", 1, 1], [-1, "male", "II", -1, 0]]


@pytest.mark.parametrize("name", ["smr-client", "smr-server"])
def test_the_units_are_unprivileged_and_pass_systemd_analyze(tmp_path, name):
    text = (DEPLOY / f"systemd/{name}.service").read_text()
    unit = configparser.ConfigParser(strict=False)
    unit.read_string(text)
    assert [unit["Service"][key] for key in ("User", "ProtectSystem", "NoNewPrivileges")] == ["smr", "strict", "yes"]
    assert unit["Service"]["RestartPreventExitStatus"] == str(NEEDS_OPERATOR)
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed.")
    (tmp_path / f"{name}.service").write_text(text.replace("/opt/smr/bin", str(Path(sys.executable).parent)))
    done = subprocess.run(["systemd-analyze", "verify", tmp_path / f"{name}.service"], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if name in line]) == (0, [])


def test_the_compose_files_commands_work_outside_a_container(tmp_path):
    services = yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"]
    assert "USER 10001" in (DEPLOY / "container/Dockerfile").read_text()
    (tmp_path / "invites").mkdir()

    def start(name, *words):
        home = tmp_path / services[name]["volumes"][0].partition(":")[0]
        places = {"/state": home, "/invites": tmp_path / "invites", "/data": tmp_path / f"{name}-data", "$$": "$"}
        places["aggregator --port 7443"] = "127.0.0.1 --port 0"
        line = [
            re.sub("|".join(map(re.escape, places)), lambda m: str(places[m[0]]), w)
            for w in words or services[name]["command"]
        ]
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        return subprocess.Popen(line, env=os.environ | {"SMR_HOME": str(home), "PATH": path, "no_proxy": "127.0.0.1"})

    assert [start("setup").wait() for _ in range(2)] == [0, 0]
    running = [start("aggregator")]
    try:
        until(lambda: start("aggregator", *services["aggregator"]["healthcheck"]["test"][1:]).wait() == 0)
        for seed, name in enumerate(("ewr", "jfk", "lga")):
            assert services[name]["volumes"][2].endswith(":/data:ro")
            write_site(tmp_path / f"{name}-data", patients(200, seed))
            running.append(start(name))
        listing = command("smr-server", "sites", "--home", tmp_path / "aggregator")
        until(lambda: subprocess.run(listing, capture_output=True, text=True).stdout.count("online") == 3)
        assert start("aggregator", "smr-server", "fit", "score ~ age").wait() == 0
    finally:
        for process in running:
            process.kill()
            process.wait()
