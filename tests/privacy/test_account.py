"""`smr-client audit --summary` and `--exposed`: an account of what left, and of whom it exposed."""

import json
import shutil
import time

import numpy as np
import pytest

from played import SiteUnderTest
from smr_client.disclosure import audit
from smr_client.disclosure.losses import record_loss
from smr_client.disclosure.state import open_state
from smr_client.operator_tools.account import exposed_by_job, read_account
from smr_client.operator_tools.exposed_people import find_exposed
from smr_client.operator_tools.logged_messages import readable
from smr_common.errors import SmrError
from smr_common.kinds.cox.releases import HAZARDS
from smr_common.protocol.messages import PROPOSAL_STEP, Describe, Propose
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.requests import sign_request
from support import ROOT, patients, write_site
from tests.browser import Page, in_browser
from tests.harness.cluster import Cluster, until

MARKUP = "<img src=x onerror=alert(1)>"
LONE = 41  # The only row in both the small ward and the rare trade.
CROSSING = "score ~ ward + trade"


def people():
    frame = patients(400, 1).assign(ward="large", trade="common", **{MARKUP: np.random.default_rng(0).normal(size=400)})
    frame.loc[:LONE, "ward"] = "small"
    frame.loc[LONE : 2 * LONE, "trade"] = "rare"
    return frame


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A running site with a job that ended in each way."""
    root = tmp_path_factory.mktemp("account")
    with Cluster(root) as cluster:
        cluster.add_site("a", write_site(root / "data", people()))
        cluster.jobs = {"plain": cluster.fit(f"score ~ age + `{MARKUP}`")["job"]}
        cluster.jobs["exposing"] = cluster.fit(CROSSING)["job"]
        cluster.jobs["refused"] = cluster.launch("score ~ `x\x1b[2J`")
        with pytest.raises(SmrError, match="unknown-column"):
            cluster.result(cluster.jobs["refused"])
        cluster.set_policy("a", approval="manual")
        cluster.jobs |= {name: cluster.launch("score ~ dose") for name in ("denied", "approved", "held")}
        until(lambda: sum(wait.held for job in cluster.session.jobs(9) for wait in job.waits) == 3)
        cluster.client("a", "deny", cluster.jobs["denied"])
        cluster.client("a", "approve", cluster.jobs["approved"])
        cluster.result(cluster.jobs["approved"])
        with pytest.raises(SmrError, match="operator-denied"):
            cluster.result(cluster.jobs["denied"])
        yield cluster


def summary(site, *flags):
    return json.loads(site.client("a", "audit", "--summary", "--json", *flags).stdout)


def test_the_summary_says_who_asked_what_and_how_each_job_ended(site):
    account = summary(site)
    by_id = {job["job"]: job for job in account["jobs"]}
    jobs = {name: by_id[job] for name, job in site.jobs.items()}
    assert {name: (job["ending"], job["rows"], job["exposed"], job["holds"]) for name, job in jobs.items()} == {
        "plain": ("answered", 400, 0, {}),
        "exposing": ("answered", 400, 1, {}),
        "refused": ("refused", None, 0, {}),
        "denied": ("denied", None, 0, {"manual": "denied"}),
        "approved": ("answered", 400, 0, {"manual": "approved"}),
        "held": ("held", None, 0, {"manual": "undecided"}),
    }
    assert (jobs["plain"]["analyst"], jobs["plain"]["columns"]) == ("local", ["score", "age", MARKUP])
    assert any(words.startswith("Representatives") for words in jobs["plain"]["left"])
    assert jobs["refused"]["left"][0] == "The code of a refusal: unknown-column"
    assert account["exposed"] == 1
    sent = [e.message for e in audit.entries(open_state(site.root / "a"), site.jobs["plain"]) if e.kind == "release"]
    assert (jobs["plain"]["messages"], jobs["plain"]["bytes_sent"]) == (len(sent), sum(map(len, sent)))
    assert [key for key in (*account, *jobs["plain"]) if f"`{key}`" not in (ROOT / "docs/audit.md").read_text()] == []


def test_a_job_takes_one_line_of_the_terminal(site):
    text = site.client("a", "audit", "--summary", "--since", "30d").stdout
    assert [text.count(job) for job in site.jobs.values()] == [1] * 6
    assert len(text.partition("\n\n")[0].splitlines()) == 7
    assert "\x1b" not in text and "They exposed 1 person." in text


def test_the_page_is_private_and_runs_nothing_in_a_browser(site, tmp_path):
    path = tmp_path / "account.html"
    assert site.client("a", "audit", "--report", path).returncode == 0
    assert path.stat().st_mode & 0o077 == 0
    page = Page(in_browser(path, tmp_path / "profile"))
    assert page.ids == {"totals", "terms", "jobs", "source"}
    assert not {"script", "img", "link", "iframe"} & set(page.tags) and not page.links
    assert page.tags.count("tbody") == 6
    assert MARKUP in page.text and "\x1b" not in page.text and "None" not in page.text


def test_the_operator_can_list_the_exposed_until_their_rows_change(site, tmp_path):
    listed = site.client("a", "audit", "--exposed", "--data", site.root / "data").stdout
    assert f"data.csv, line {LONE + 2}  {site.jobs['exposing']}" in listed and "Found 1 of 1" in listed
    frame, state = people(), open_state(site.root / "a")
    moved = find_exposed(exposed_by_job(state), write_site(tmp_path / "moved", frame[::-1]), tmp_path)
    assert [row.row for person in moved.people for row in person.rows] == [400 - LONE]
    frame.loc[LONE, "age"] += 1
    edited = find_exposed(exposed_by_job(state), write_site(tmp_path / "edited", frame), tmp_path)
    assert (edited.people, edited.not_found) == ((), 1) and "1 match no row" in edited.text()
    assert exposed_by_job(state, site.jobs["plain"][:8]) == {site.jobs["plain"]: []}


def test_a_person_is_listed_by_their_unit(tmp_path):
    frame = people().assign(patient=[f"p{number:03}" for number in range(400)])
    site = SiteUnderTest(tmp_path, frame.loc[[*frame.index, *frame.index]])
    (site.data / "dataset.yaml").write_text("unit: patient\n")
    site.describe(CROSSING)
    found = find_exposed(exposed_by_job(site.state), site.data, tmp_path)
    assert [(person.unit, len(person.rows)) for person in found.people] == [(f"p{LONE:03}", 2)]
    assert read_account(site.state, "s").jobs[0].rows == 800


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--summary", "--since", "6m"], "--since takes a date"),
        (["--exposed"], "go together"),
        (["--exposed", "--data", ".", "--report", "people.html"], "each by itself"),
        (["--verify", "--since", "1d"], "the whole log"),
        (["--summary", "--job", "zz"], "has no job 'zz'"),
        (["--exposed", "--data", "/no/such/folder"], "/no/such/folder"),
    ],
)
def test_a_mistake_gets_a_clear_error(site, flags, words):
    done = site.client("a", "audit", *flags)
    assert done.returncode == 1 and words in done.stderr and "Traceback" not in done.stderr


def test_a_period_takes_whole_jobs_and_tells_of_a_lost_log(tmp_path):
    site = SiteUnderTest(tmp_path, people())
    site.describe("score ~ age")
    begun = site.job("score ~ dose")
    site.ask(begun, PROPOSAL_STEP, Propose(0))
    assert [job.ending for job in read_account(site.state, "s").jobs] == ["answered", "unanswered"]
    since = time.time()
    site.ask(begun, 0, Describe())
    record_loss(site.state, "missing", "the disk failed", [])
    account = read_account(site.state, "s", since=since)
    assert [(job.job, job.left[0]) for job in account.jobs] == [(begun.id, "Consent to take part")]
    assert "earlier jobs may be missing" in account.text()
    assert read_account(site.state, "s", since=time.time() + 1).text().startswith("No job since")


def test_a_job_that_cannot_be_read_is_in_the_account(tmp_path):
    site = SiteUnderTest(tmp_path, people())
    site.send(site.job("score ~ age"), sign_request(Envelope(payload=b"?"), 0, Describe(), site.aggregator))
    (job,) = read_account(site.state, "s").jobs
    assert (job.analyst, job.ending, job.refusals) == (None, "refused", ("bad-request",))


def released(tmp_path, home):
    return open_state(shutil.copytree(ROOT / "tests/data/released" / home, tmp_path / home))


def test_jobs_that_released_versions_logged_are_in_it(tmp_path):
    first = read_account(released(tmp_path, "0.1.0/north"), "north")
    assert [(job.ending, job.rows, job.exposed) for job in first.jobs] == [("answered", 120, None), ("held", None, 0)]
    alone = read_account(released(tmp_path, "0.2.0/north"), "north")
    assert alone.endings() == {"answered": 11, "held": 1}
    (cox,) = (job for job in alone.jobs if job.kind == "cox")
    assert {array.meaning for array in HAZARDS.arrays} < set(cox.left)
    assert not any("masked" in words or "log calls" in words for job in alone.jobs for words in job.left)


def test_a_member_of_a_pool_is_told_that_only_masked_shares_left(tmp_path):
    state = released(tmp_path, "0.2.0/west")
    jobs = [job for job in read_account(state, "west").jobs if job.kind not in ("columns", "budget")]
    assert len(jobs) == 11 and all(job.pool == "trio" and "only masked shares" in job.left[0] for job in jobs)
    assert not any("log calls" in words for job in jobs for words in job.left)
    assert all(job.rows is None and "(with noise)" in job.left[-1] for job in jobs[-2:])
    assert any("loads in time" in entry.text for entry in audit.entries(state))
    assert not any("loads" in readable(entry) for entry in audit.entries(state))
