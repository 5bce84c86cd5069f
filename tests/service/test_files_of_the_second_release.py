"""What release 0.2.0 stored opens whole: homes with a pool, a budget and ledgers, and a job of every kind."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from smr_client.continuity.checkpoint import CheckedState
from smr_client.disclosure import audit, budget, holds
from smr_client.disclosure.gate import Gate
from smr_client.disclosure.pinned_pool import pinned_pool
from smr_client.disclosure.policy import load_policy
from smr_client.disclosure.state import open_state
from smr_client.enrolment import load_site
from smr_common.generated import service_pb2 as pb
from smr_common.identity.membership import Role, read_invite
from smr_common.identity.signing_keys import load_signing_key
from smr_common.protocol.wire.envelopes import key_fingerprint, seal
from smr_common.protocol.wire.jobs import open_job
from smr_common.runtime.documents import to_json
from smr_server import SmrError
from smr_server._analyst.verification import verify_transcript
from smr_server._kinds.registry import read_result
from smr_server._rounds.transcript import read_transcript
from smr_server._service.authority import Authority
from smr_server._service.job_store import JobStore
from smr_server._service.registry import Registry
from smr_server._service.schema import open_database
from support import ROOT

RELEASED = ROOT / "tests/data/released/0.2.0"
KINDS = sorted(path.name.split(".")[0] for path in RELEASED.glob("jobs/*.transcript.json"))
POOL = ("east", "south", "west")


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "released")


def transcript(kind):
    return read_transcript(RELEASED / f"jobs/{kind}.transcript.json")


def printed(kind):
    return json.loads((RELEASED / f"jobs/{kind}.result.json").read_text())


@pytest.mark.parametrize("path", ["aggregator/server.db", "north/site.db", "east/site.db", "noisy/site.db"])
def test_every_stored_value_survives_the_migrations(files, path):
    before = {}
    with closing(sqlite3.connect(files / path)) as old:
        for (name,) in old.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            rows = old.execute(f"SELECT * FROM {name}")
            before[f"SELECT {', '.join(column[0] for column in rows.description)} FROM {name}"] = set(rows)
    database = (open_state if "site" in path else open_database)((files / path).parent)
    assert sum(map(len, before.values())) > 50
    assert [sql for sql, rows in before.items() if not rows <= set(database.query(sql))] == []


def test_the_aggregator_gives_back_its_pool_its_jobs_and_its_invite(files):
    database = open_database(files / "aggregator")
    store = JobStore(database)
    assert Registry(database).pools.pools_among(("north", *POOL)) == {"trio": POOL}
    assert len(store.unfinished()) == 1
    for kind in KINDS:
        job = store.get(open_job(transcript(kind)[0]).id)
        messages = [store.message(job.id, *key) for key in store.message_keys(job.id)]
        assert [job.envelope, *messages, job.outcome] == transcript(kind)
    assert (
        read_invite(files / "unused.invite", Role.SITE).route.authority == Authority(files / "aggregator").certificate
    )


@pytest.mark.parametrize("name", ["north", "noisy", *POOL])
def test_a_site_keeps_its_log_its_pool_and_its_hold(files, name):
    member = load_site(files / name)
    state = CheckedState(member).state
    assert audit.verify(state)[0] > 20
    assert getattr(pinned_pool(member.folder), "members", None) == (POOL if name in POOL else None)
    assert [hold.reason for hold in holds.pending(state)] == ["similar-rows"] * (name == "north")


def test_a_site_gives_the_same_answer_again(files):
    gate = Gate(files / "north", load_site(files / "north"), open_state(files / "north"))
    _, request, *later = transcript("cox")
    assert gate.earlier_answer(gate.receive(request)) in later


def test_a_budget_stays_spent(files):
    left = budget.balance(open_state(files / "noisy"), load_policy(files / "noisy/policy.yaml").privacy_budget)
    (told,) = (site for site in printed("budget") if site["name"] == "noisy")
    assert (left.jobs, left.spent, left.left) == (2, told["spent"], told["left"])


def test_every_kind_has_a_transcript():
    assert {open_job(transcript(kind)[0]).job.task.kind for kind in KINDS} == set(KINDS) - {"clustered"}
    assert len(KINDS) == 13


@pytest.mark.parametrize("kind", KINDS)
def test_a_transcript_verifies_and_its_result_is_read_whole(kind):
    envelopes = transcript(kind)
    verdict = verify_transcript(envelopes, key_fingerprint(envelopes[-1].signer))
    stated = pb.Outcome.FromString(envelopes[-1].payload).result
    result = read_result(open_job(envelopes[0]).job.task, stated)
    assert json.loads(json.dumps(result.printed())) == printed(kind)
    assert result.text()
    assert set(verdict.corrected) <= to_json(verdict.result).keys()


@pytest.mark.parametrize(
    ("kind", "field", "change"),
    [
        ("glm", "deviance", lambda value: value * 1.01),
        ("survival", "warnings", lambda value: []),
        ("survival", "log_rank_test", lambda value: value | {"statistic": value["statistic"] + 1}),
    ],
)
def test_a_result_that_no_release_would_have_given_does_not_verify(kind, field, change):
    *envelopes, last = transcript(kind)
    outcome = pb.Outcome.FromString(last.payload)
    stated = json.loads(outcome.result)
    outcome.result = json.dumps(stated | {field: change(stated[field])})
    with pytest.raises(SmrError, match="does not follow"):
        verify_transcript([*envelopes, seal(outcome, load_signing_key(RELEASED / "aggregator/authority"))], None)
