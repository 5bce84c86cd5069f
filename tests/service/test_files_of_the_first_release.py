"""What the release stored opens whole. Nothing here connects, so the certificates' dates do not matter."""

import json
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pandas as pd
import pytest
import statsmodels.api as sm

from smr_client.disclosure import audit, holds
from smr_client.disclosure.gate import Gate, public_key
from smr_client.disclosure.policy import Policy, load_policy
from smr_client.disclosure.state import open_state
from smr_client.enrolment import load_site
from smr_common.generated import service_pb2 as pb
from smr_common.identity.membership import Role, read_invite
from smr_common.identity.tls_keys import public_tls_key
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.protocol.wire.jobs import open_job
from smr_common.runtime.documents import to_json
from smr_server._analyst.session import Session
from smr_server._kinds.registry import read_result
from smr_server._rounds.transcript import read_transcript
from smr_server._service.authority import Authority
from smr_server._service.config import load_config
from smr_server._service.job_store import JobStore
from smr_server._service.registry import Registry
from smr_server._service.schema import open_database
from support import ROOT, assert_matches, pooled
from tests.harness.cluster import command

RELEASED = ROOT / "tests/data/released/0.1.0"
RESULT = json.loads((RELEASED / "result.json").read_text())


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "released")


@pytest.mark.parametrize(("path", "opener"), [("aggregator/server.db", open_database), ("north/site.db", open_state)])
def test_every_stored_value_survives_the_migrations(files, path, opener):
    before = {}
    with closing(sqlite3.connect(files / path)) as old:
        for (name,) in old.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            rows = old.execute(f"SELECT * FROM {name}")
            before[f"SELECT {', '.join(column[0] for column in rows.description)} FROM {name}"] = set(rows)
    database = opener((files / path).parent)
    assert sum(map(len, before.values())) > 10
    assert [sql for sql, rows in before.items() if not rows <= set(database.query(sql))] == []


def test_the_aggregators_home_gives_back_its_members_and_jobs(files):
    home = files / "aggregator"
    database = open_database(home)
    registry, store = Registry(database), JobStore(database)
    assert load_config(home).hosts == ("127.0.0.1",)
    assert {site.name: (site.signing_key, site.revision) for site in registry.members(Role.SITE)} == {
        name: (public_key(files / name / "identity"), 0) for name in ("idle", "north")
    }
    assert Session(home).fingerprint == key_fingerprint(registry.members(Role.ANALYST)[0].signing_key)
    assert [status.state for status in store.statuses(5)] == [pb.JOB_STATE_RUNNING, pb.JOB_STATE_DONE]
    assert open_job(store.unfinished()[0].envelope).job.task.where is not None
    job = store.get(RESULT["job"])
    messages = [store.message(job.id, *key) for key in store.message_keys(job.id)]
    assert [job.envelope, *messages, job.outcome] == read_transcript(files / "transcript.json")


def test_the_sites_home_keeps_its_log_its_hold_and_its_answers(files):
    home = files / "north"
    state = open_state(home)
    assert audit.verify(state)[0] >= 8
    assert [hold.reason for hold in holds.pending(state)] == ["similar-rows"]
    gate = Gate(home, load_site(home), state)
    _, request, reply, *_ = read_transcript(files / "transcript.json")
    assert gate.earlier_answer(gate.receive(request)) == reply
    assert load_policy(files / "idle/policy.yaml").rules == Policy().rules


def test_the_invite_is_the_one_that_the_aggregator_expects(files):
    invite = read_invite(files / "south.invite", Role.SITE)
    assert invite.route.authority == Authority(files / "aggregator").certificate
    sql = "SELECT name FROM invites WHERE tls_key = ? AND used_by IS NULL"
    assert open_database(files / "aggregator").one(sql, public_tls_key(invite.key.encode())) == ("south",)


def test_the_transcript_verifies_and_the_result_is_read_whole(files):
    line = command("smr-server", "verify", files / "transcript.json", "--json", "--home", files / "aggregator")
    recomputed = json.loads(subprocess.check_output(line))["result"]
    assert_matches(recomputed, pooled("y ~ x", pd.read_csv(files / "data/rows.csv"), sm.families.Gaussian()))
    assert recomputed.keys() == {*RESULT, "warning_codes"}
    task = open_job(read_transcript(files / "transcript.json")[0]).job.task
    assert json.loads(json.dumps(to_json(read_result(task, json.dumps(RESULT))))) == RESULT
