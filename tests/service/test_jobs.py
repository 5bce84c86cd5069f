import base64
import json
import resource
import signal
import sqlite3
import subprocess

import psutil
import pytest

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.signing_keys import load_signing_key
from smr_common.protocol.wire.envelopes import seal
from smr_server._analyst.verification import verify_transcript
from support import patients, write_site
from tests.harness.cluster import command, until
from tests.harness.faults import run_faults


def test_kills_and_cut_connections_lose_nothing_and_change_nothing(tmp_path):
    outcome = run_faults(tmp_path, faults=8, seed=1)
    assert outcome.faults == {"aggregator killed": 2, "site killed": 4, "connections cut": 2}
    assert outcome.changed == []


def test_a_missing_site_is_named_and_never_left_out_silently(cluster, tmp_path):
    cluster.add_site("here", write_site(tmp_path / "data", patients(300, 1)))
    cluster.enrol("away")
    done = cluster.server("fit", "score ~ age", "--timeout", 2)
    assert done.returncode == 1
    assert "waiting for away: offline" in done.stderr
    assert "Site away had not answered (offline)" in done.stderr
    assert "No site is named awya" in cluster.server("fit", "score ~ age", "--sites", "here,awya").stderr

    job = cluster.server("fit", "score ~ age", "--sites", "here", "--detach").stdout.strip()
    assert [site["name"] for site in json.loads(cluster.server("show", job, "--wait", "--json").stdout)["sites"]] == [
        "here"
    ]
    assert [job["state"] for job in json.loads(cluster.server("jobs", "--json").stdout)] == ["done", "failed"]


def test_a_waiting_fit_outlives_the_aggregator_and_ctrl_c_says_what_became_of_the_job(cluster, tmp_path):
    home = cluster.enrol("late")
    line = command("smr-server", "fit", "score ~ age", "--json", "--home", cluster.home)
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    patient, impatient = (
        subprocess.Popen(line, **options, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        for _ in range(2)
    )
    _, job = (
        next(text for text in process.stderr if text.startswith("Job")).split()[1] for process in (patient, impatient)
    )
    impatient.send_signal(signal.SIGINT)
    assert f"Job {job} goes on" in impatient.communicate(timeout=60)[1]
    assert "is cancelled" in cluster.server("cancel", job).stderr
    assert "was cancelled by local" in cluster.server("show", job).stderr

    cluster.stop("aggregator")
    cluster.start("aggregator")
    until(lambda: cluster.session.sites())
    cluster.enrol("too-late")  # A job's sites are fixed when it starts.
    cluster.commands["late"] = command(
        "smr-client", "--home", home, "--data", write_site(tmp_path / "data", patients(300, 1))
    )
    cluster.start("late")
    assert json.loads(patient.communicate(timeout=120)[0])["rows"] == 300


def test_a_full_disk_is_a_clear_error_and_corrupts_nothing(cluster, tmp_path):
    """A limit on file size fails writes as a full disk does."""
    cluster.add_site("a", write_site(tmp_path / "data", patients(20_000, 1)))
    cluster.wait_online()
    site, aggregator = (psutil.Process(cluster.processes[name].pid) for name in ("a", "aggregator"))
    site.rlimit(resource.RLIMIT_FSIZE, (500_000, -1))
    write_site(tmp_path / "data" / "new", patients(20_000, 2))  # Too large to be cached.
    with pytest.raises(SmrError, match=r"Site a refused \[disk-full\]"):
        cluster.fit("score ~ age")
    site.rlimit(resource.RLIMIT_FSIZE, (-1, -1))
    expected = cluster.fit("score ~ age")["coefficients"]

    site.suspend()
    job = cluster.launch("score ~ age")
    until(lambda: cluster.session.peek(job)[0].waits)
    aggregator.rlimit(resource.RLIMIT_FSIZE, (1, -1))
    site.resume()
    assert "disk is full" in until(lambda: (stage := cluster.session.peek(job)[0].stage).startswith("paused") and stage)
    assert "disk is full" in cluster.server("fit", "score ~ dose").stderr
    aggregator.rlimit(resource.RLIMIT_FSIZE, (-1, -1))
    assert cluster.result(job)["coefficients"] == expected
    assert sqlite3.connect(cluster.home / "server.db").execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_a_transcript_verifies_offline(clinics, tmp_path):
    result = clinics.fit("visits ~ age + arm + offset(log(dose))", family="poisson")
    assert clinics.server("export", result["job"], "--out", tmp_path / "t.json").returncode == 0
    key = json.loads(clinics.server("whoami", "--json").stdout)["aggregator_key"]
    elsewhere = ["smr-server", "verify", tmp_path / "t.json", "--home", tmp_path / "nowhere"]
    assert json.loads(clinics.run(*elsewhere, "--key", key, "--json").stdout)["result"] == result
    assert "the aggregator is key:0" in clinics.run(*elsewhere, "--key", "key:0").stderr

    content = json.loads((tmp_path / "t.json").read_text())
    message = bytearray(base64.b64decode(content["messages"][5]))
    message[500] ^= 1
    content["messages"][5] = base64.b64encode(message).decode()
    (tmp_path / "t.json").write_text(json.dumps(content))
    done = clinics.run(*elsewhere)
    assert (done.returncode, "bad signature" in done.stderr) == (1, True)


def test_verify_catches_an_aggregator_that_drops_a_reply_or_misstates_the_result(clinics):
    envelopes = clinics.session.transcript(clinics.fit("score ~ age")["job"])
    with pytest.raises(SmrError, match="lacks the reply of north"):
        verify_transcript(envelopes[:5] + envelopes[6:], None)
    with pytest.raises(SmrError, match="repeated"):
        verify_transcript(envelopes[:6] + envelopes[5:], None)
    outcome = pb.Outcome.FromString(envelopes[-1].payload)
    result = json.loads(outcome.result)
    result["coefficients"][1]["estimate"] *= 1.0001
    outcome.result = json.dumps(result)
    with pytest.raises(SmrError, match="stated result does not follow"):
        verify_transcript([*envelopes[:-1], seal(outcome, load_signing_key(clinics.home / "authority"))], None)
