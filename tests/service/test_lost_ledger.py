"""A site whose site.db is lost, or older than what it has released, stops until its operator says why."""

import json
import shutil
import signal

import numpy as np
import pytest

from played import SiteUnderTest
from smr_client.continuity import acknowledgement
from smr_client.continuity.checkpoint import CheckedState, LedgerLost
from smr_client.disclosure import audit, holds, losses
from smr_client.enrolment import load_site
from smr_client.operator_tools.doctor import examine
from smr_common.errors import SmrError
from smr_common.protocol.messages import Describe, Description, Notice, Represent, Summary
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.refusals import Hold
from smr_common.runtime.processes import NEEDS_OPERATOR
from smr_server._service.job_store import JobStore
from smr_server._service.schema import open_database
from support import ROOT, patients, write_site
from tests.harness.cluster import until

FRAME = patients(300, 1).assign(id=range(300))


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Homes that the release wrote. Their aggregator does not run, so it is not dialled."""
    monkeypatch.setattr(acknowledgement, "_forgotten_jobs", lambda *_: None)
    return shutil.copytree(ROOT / "tests/data/released/0.1.0", tmp_path / "released")


def entries(home):
    state = CheckedState(load_site(home)).state
    try:
        return audit.verify(state)[0]
    finally:
        state.close()


LOSSES = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "damaged": lambda path: path.write_bytes(path.read_bytes()[5_000:]),
}


@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.parametrize("how", LOSSES)
def test_a_lost_file_stops_the_site_until_the_loss_is_recorded(released, how, has_checkpoint):
    home = released / "north"
    if has_checkpoint:
        assert entries(home) > 0
        (home / "smr-client.lock").unlink()
    LOSSES[how](home / "site.db")
    for _ in range(2):  # Looking does not make it pass.
        with pytest.raises(LedgerLost, match=f"site.db is {how}.*acknowledge-loss"):
            entries(home)
    done = acknowledgement.acknowledge_loss(load_site(home), "the disk failed")
    assert (done.set_aside is not None and (done.set_aside / "site.db").exists()) == (how != "missing")
    state = CheckedState(load_site(home)).state
    assert [(how in loss.finding, loss.explanation) for loss in losses.losses(state)] == [(True, "the disk failed")]
    assert ["the disk failed" in entry.text for entry in audit.entries(state)] == [True]


def test_a_released_home_that_never_ran_starts_but_a_failed_backup_of_one_does_not(released):
    copy = shutil.copytree(released / "idle", released / "copy")
    assert entries(released / "idle") == 0
    (copy / "site.db").touch()
    with pytest.raises(LedgerLost, match="is empty"):
        entries(copy)


def test_an_older_file_is_noticed_offline_and_the_newest_one_cures_it(released):
    home = released / "north"
    older = (home / "site.db").read_bytes()
    checked = CheckedState(load_site(home))
    count = audit.record(checked.state, "release", "job", "step 0")
    checked.advance()
    checked.state.close()
    newest = (home / "site.db").read_bytes()
    (home / "site.db").write_bytes(older)
    with pytest.raises(LedgerLost, match="an older copy"):
        entries(home)
    (home / "site.db").write_bytes(newest)
    assert entries(home) == count


def test_nothing_leaves_once_the_file_is_deleted_under_a_running_site(released):
    checked = CheckedState(load_site(released / "north"))
    (released / "north/site.db").unlink()
    with pytest.raises(LedgerLost, match="while the site ran"):
        checked.advance()


def test_after_a_loss_old_jobs_get_no_new_answer_and_others_wait_for_the_operator(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME)
    assert isinstance(site.first_round("score ~ age"), Summary)
    begun, answer, forgotten = site.current, site.sent, site.job("score ~ dose")
    losses.record_loss(site.state, "older", "restored", [forgotten.id])
    site.restart()
    site.ask(begun, 1, Represent(site.plan, 1, None))
    assert site.sent == answer
    assert site.next_round(np.zeros(2)).code == "bad-request"
    assert site.ask(forgotten, 0, Describe()).code == "bad-request"

    for _ in range(2):  # One approval is good for one job, even on rows that the ledger knows.
        assert site.describe("score ~ age") == Notice(Hold.MANUAL)
        assert "ledger was lost" in holds.pending(site.state)[0].detail
        holds.decide(site.state, site.current.id, approve=True)
        assert isinstance(site.ask(site.current, 0, Describe()), Description)
    losses.end_review(site.state, "the data were exported anew")
    assert isinstance(site.describe("score ~ age"), Description)
    assert site.ask(forgotten, 1, Represent(site.plan, 1, None)).code == "bad-request"
    with pytest.raises(SmrError, match="No loss is under review"):
        losses.end_review(site.state, "again")


def test_row_sets_do_not_repeat_when_the_ledger_starts_again(tmp_path):
    site, numbers = SiteUnderTest(tmp_path, FRAME), set()
    for start in range(5):
        site.state.close()
        (site.home / "site.db").unlink()
        site.restart()
        numbers.add(site.describe("score ~ age", where=f"id >= {start} & id < {start + 200}").row_set)
    assert len(numbers) == 5
    assert max(numbers) < 10**15  # Exact in JSON, R and a spreadsheet.


def test_a_restored_home_is_shown_its_own_replies_and_stops_each_time(cluster, tmp_path):
    home = tmp_path / "a"

    def restore(copy):
        cluster.stop("a", signal.SIGTERM)
        shutil.rmtree(home)
        shutil.copytree(tmp_path / copy, home)
        cluster.start("a")
        return cluster.processes["a"].wait(60)

    cluster.add_site("a", write_site(tmp_path / "data", FRAME))
    assert cluster.client("a", "backup", "monday").returncode == 0
    first = cluster.fit("score ~ age", where="id > 0")
    job = cluster.launch("score ~ age + dose", where="id != 1")
    until(lambda: any(wait.held for wait in cluster.session.peek(job)[0].waits))
    assert restore("monday") == NEEDS_OPERATOR
    assert f"of job {first['job']}" in cluster.log("a")
    assert [finding.check for finding in examine(home, None) if finding.state == "FAILED"] == ["ledger"]
    with pytest.raises(LedgerLost):  # Even if the aggregator should now keep quiet.
        entries(home)

    assert "answers to 1 job(s)" in cluster.client("a", "acknowledge-loss", "restored Monday's backup").stderr
    assert cluster.client("a", "backup", "tuesday").returncode == 0
    cluster.start("a")
    (waiting,) = until(lambda: json.loads(cluster.client("a", "pending", "--json").stdout))
    assert (waiting["job"], "ledger was lost" in waiting["detail"]) == (job, True)
    cluster.client("a", "approve", job)
    assert cluster.result(job)["rows"] == first["rows"]
    assert "cover different rows" in cluster.server("compare", first["job"], job).stderr
    assert restore("tuesday") == NEEDS_OPERATOR


def test_only_an_answer_that_the_site_signed_counts_as_evidence(cluster, tmp_path, capsys):
    cluster.add_site("a", write_site(tmp_path / "data", FRAME), approval="manual")
    job = cluster.launch("score ~ age")
    until(lambda: any(wait.held for wait in cluster.session.peek(job)[0].waits))
    cluster.stop("a")
    state = CheckedState(load_site(tmp_path / "a")).state
    notice = Envelope.FromString(next(e.message for e in audit.entries(state) if "notice" in e.text))
    altered = Envelope(type=notice.type, payload=notice.payload[:-1], signer=notice.signer, signature=notice.signature)
    for step, envelope in enumerate((notice, altered)):
        JobStore(open_database(cluster.home)).put(job, step, {"a": envelope})
    assert [finding for finding in examine(tmp_path / "a", None) if finding.state == "FAILED"] == []
    assert capsys.readouterr().err.count("evidence-ignored") == 2
