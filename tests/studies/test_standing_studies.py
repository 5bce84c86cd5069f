"""A study on a standing federation, with the real commands and daemons."""

import json
import signal
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from smr_client.disclosure import study_decisions
from smr_client.disclosure.state import open_state
from smr_client.enrolment import load_site
from smr_client.operator_tools.studies import announce, refresh
from smr_client.operator_tools.study_review import review_study
from smr_common.generated.service_pb2 import ListenRequest
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity.membership import Role
from smr_common.identity.transport import METADATA
from smr_common.limits import LIMITS, REVISION
from smr_common.study.steps import open_figures, sign_figures
from smr_server._analyst.session import Session, join_analyst
from smr_server._service.authority import Authority
from support import assert_matches, patients, pooled, write_site
from tests.harness.cluster import AGGREGATOR, Cluster, command, until

SITES = ("north", "south", "west")
PLAN = """\
version: 1
name: trial
variables:
  age: {kind: number}
  arm: {kind: factor, levels: [control, high, low]}
  event: {kind: number}
  score: {kind: number}
  bmi: {kind: number}
analyses:
  chance: {fit: event ~ age + arm, family: binomial}
  weighted: {fit: score ~ arm, weights: 1 / fitted("chance")}
  nearly: {fit: score ~ scale(bmi)}
  plain: {fit: score ~ age}
"""
APPEND = "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())"


def frame_of(seed):
    """In the north one person lacks bmi."""
    frame = patients(200, seed).assign(bmi=np.random.default_rng(100 + seed).normal(26, 3, 200))
    frame.loc[: -1 if seed else 0, "bmi"] = np.nan
    return frame


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    root = tmp_path_factory.mktemp("standing")
    with Cluster(root) as cluster:
        for seed, name in enumerate(SITES):
            notify = [sys.executable, "-c", APPEND, str(root / f"{name}.news")]
            data = write_site(root / f"{name}-data", frame_of(seed))
            cluster.add_site(name, data, jobs="studies", approval="manual", notify=notify)
        cluster.wait_online()
        with smr_server.connect(cluster.home) as cluster.api:
            yield cluster


def propose(cluster, name, plan=PLAN, **options):
    (path := cluster.root / f"{name}.yaml").write_text(plan.replace("name: trial", f"name: {name}"))
    return cluster.api.propose_study(path, **options)


def approve(cluster, name, sites=SITES):
    """What the two commands do, without starting Python twice for each site."""
    for site in sites:
        member = load_site(cluster.root / site)
        with closing(open_state(cluster.root / site)) as state:
            refresh(member, state, pytest.fail)
            review = review_study(member, state, name, cluster.root / f"{site}-data")
            announce(member, study_decisions.approve(state, name, review.study.code), pytest.fail)


def releases(cluster):
    counts = []
    for site in SITES:
        with closing(open_state(cluster.root / site)) as state:
            counts.append(state.one("SELECT count(*) FROM audit WHERE kind = 'release'")[0])
    return counts


def news(cluster, site):
    path = cluster.root / f"{site}.news"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def test_a_study_takes_one_approval_a_site_and_another_when_its_files_change(federation):
    cluster, data = federation, federation.root / "north-data"
    (plan := cluster.root / "plan.yaml").write_text(PLAN)
    proposed = json.loads(cluster.server("study", "propose", plan, "--json").stdout)
    assert proposed["undecided"] == list(SITES)
    (told,) = until(lambda: news(cluster, "north"))
    assert (told["job"], told["study"], told["analyst"]) == ("trial", "trial", proposed["proposer"])
    (listed,) = json.loads(cluster.client("north", "study", "list", "--json").stdout)
    review = json.loads(cluster.client("north", "study", "review", "trial", "--data", data, "--json").stdout)
    assert listed["code"] == review["code"] == proposed["code"] and releases(cluster) == [0, 0, 0]
    assert (review["exposed_people"], review["analyses"]["nearly"]["outcome"]) == (1, "held")
    assert cluster.client("north", "study", "approve", "trial", "--code", "AAAA").returncode == 1
    assert cluster.client("north", "study", "approve", "trial", "--code", review["code"]).returncode == 0
    approve(cluster, "trial", ["south"])
    assert "Still to decide: west." in cluster.server("study", "status", "trial").stdout
    early = cluster.server("study", "run", "trial", "--json", "--timeout", 1)
    assert early.returncode == 1 and {a["state"] for a in json.loads(early.stdout)["analyses"].values()} == {"waiting"}

    approve(cluster, "trial", ["west"])
    first = json.loads(cluster.server("study", "run", "trial", "--json", "--out", "paper").stdout)
    rows = pd.concat(map(frame_of, range(3)), ignore_index=True)
    chance = pooled("event ~ age + arm", rows, sm.families.Binomial())
    weighted = pooled("score ~ arm", rows, sm.families.Gaussian(), var_weights=1 / chance.fittedvalues)
    assert_matches(first["analyses"]["weighted"]["result"], weighted)
    assert {each["state"] for each in first["analyses"].values()} == {"done"}
    verdict = json.loads(cluster.server("study", "verify", "paper", "--json").stdout)
    (key,) = (signer["key"] for signer in verdict["signers"] if signer["role"] == "aggregator")
    assert verdict["aggregator_key_known"]
    before = releases(cluster)
    assert cluster.api.run_study("trial").to_dict() == first and releases(cluster) == before

    write_site(data, frame_of(7), "later.csv")
    assert set(cluster.api.run_study("trial", timeout=1).states.values()) == {"waiting"}  # And not stale results.
    assert cluster.api.study_status("trial").decisions["north"] == "files-changed"
    approve(cluster, "trial", ["north"])
    assert cluster.api.run_study("trial").to_dict()["analyses"]["plain"]["result"]["rows"] == 800
    assert [each["reason"] for each in news(cluster, "north")] == ["study", "files-changed"]

    assert cluster.client("south", "study", "withdraw", "trial").returncode == 0
    assert cluster.client("west", "study", "deny", "trial", "--why", "No \x1b[2Jconsent.").returncode == 0
    refused = cluster.server("study", "run", "trial", "--out", "paper")
    assert (
        "was left as it is" in refused.stderr and smr_server.verify_study(cluster.root / "paper", key=key)["jobs"] == 5
    )
    assert refused.returncode == 1 and "withdrew" in refused.stdout and "consent." in refused.stdout
    assert "\x1b" not in refused.stdout


def test_a_pooled_study_outlasts_a_kill_of_each_process_and_takes_one_further_decision(federation):
    cluster = federation
    propose(cluster, "together", PLAN + "pool: true\n")
    approve(cluster, "together")
    line = command("smr-server", "study", "run", "together", "--json", "--home", cluster.home)

    def start():
        return subprocess.Popen(
            line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=cluster.environment
        )

    def restart_once_busy(*names):
        before = releases(cluster)
        until(lambda: releases(cluster) != before)
        for name in names:
            cluster.stop(name)
            cluster.start(name)

    with start() as run:
        restart_once_busy(AGGREGATOR)
        restart_once_busy("south")
        run.send_signal(signal.SIGKILL)
    with start() as run:
        assert any("review together once more" in told for told in run.stderr)
        cluster.stop(AGGREGATOR)
        cluster.start(AGGREGATOR)  # It asks the pool's first turns again, while the members wait at a later one.
        status = until(lambda: len((found := cluster.api.study_status("together")).undecided) == 3 and found)
        assert (status.undecided, status.to_dict()["sites"]["west"]["held"]) == (list(SITES), ["nearly"])
        approve(cluster, "together")
        found = json.loads(run.communicate(timeout=120)[0])["analyses"]
    rows = pd.concat(map(pd.read_csv, sorted(cluster.root.glob("*-data/*.csv"))), ignore_index=True)
    assert_matches(found["plain"]["result"], pooled("score ~ age", rows, sm.families.Gaussian()))
    assert {(a["state"], a["result"]["sites"][0]["name"]) for a in found.values()} == {("done", "together")}


def test_only_a_studys_analysts_run_it_and_a_second_one_gets_the_same_jobs(federation, tmp_path):
    cluster, plan = federation, PLAN.partition("  weighted")[0]
    cluster.invite("bo", Role.ANALYST, tmp_path / "invite")
    join_analyst(tmp_path / "bo", tmp_path / "invite", "direct")
    with pytest.raises(smr_server.SmrError, match="No study is named 'absent'"):
        cluster.api.study_status("absent")
    propose(cluster, "shared", plan, sites="west")
    with smr_server.connect(tmp_path / "bo") as other:
        with pytest.raises(smr_server.SmrError, match="add you to `analysts`"):
            other.run_study("shared")
        with pytest.raises(smr_server.SmrError, match="has a study named shared"):
            other.propose_study(cluster.root / "shared.yaml")
        propose(cluster, "shared", plan + "analysts: [bo]\n", sites="west")
        approve(cluster, "shared", ["west"])
        first, before = cluster.api.run_study("shared"), releases(cluster)
        assert first.done and other.run_study("shared").to_dict() == first.to_dict() and releases(cluster) == before


def test_an_analyst_does_not_pass_on_coefficients_that_the_aggregator_has_changed(federation, monkeypatch):
    cluster, authority, honest = federation, Authority(federation.home), Session._finished

    def cheating(session, job, news):
        if news.HasField("figures"):
            figures = open_figures(news.figures.SerializeToString(), authority.public_key)
            steeper = type(figures)(**vars(figures) | {"numbers": (tuple(50 * x for x in figures.numbers[0]),)})
            news.figures.CopyFrom(sign_figures(steeper, authority.signing_key))
        return honest(session, job, news)

    propose(cluster, "cheated", PLAN.partition("  nearly")[0], sites="west")
    approve(cluster, "cheated", ["west"])
    monkeypatch.setattr(Session, "_finished", cheating)
    found = cluster.api.run_study("cheated").to_dict()["analyses"]
    assert [each["error"]["code"] for each in found.values()] == ["rejected", "dependency"]


def test_a_member_that_restarts_between_two_steps_is_told_that_its_pool_is_of_this_revision(federation):
    """Otherwise it would add up what release 0.2.0 does, and break the job."""
    cluster, member = federation, load_site(federation.root / "west")
    propose(cluster, "resumed", PLAN.partition("  weighted")[0] + "pool: true\n")
    approve(cluster, "resumed")
    cluster.stop("west")
    cluster.api.run_study("resumed", timeout=1)
    with member.channel() as channel:
        stream = SiteServiceStub(channel).Listen(ListenRequest(), 60, METADATA)
        first = next(news for news in stream if news.HasField("request"))
    cluster.start("west")
    assert (first.turn, first.pool_revision) == (0, REVISION) and cluster.api.run_study("resumed").done


def test_an_operator_is_warned_of_another_folder_and_of_an_earlier_approval_that_a_denial_leaves(federation):
    cluster, plan = federation, PLAN.partition("  weighted")[0]
    propose(cluster, "warned", plan, sites="west")
    for folder, is_warned in (("south-data", True), ("west-data", False)):
        review = cluster.client("west", "study", "review", "warned", "--data", cluster.root / folder)
        assert (review.returncode, "the daemon last served" in review.stderr) == (0, is_warned)
    approve(cluster, "warned", ["west"])
    propose(cluster, "warned", plan + "  plain: {fit: score ~ age}\n", sites="west")
    assert "still approved" in cluster.client("west", "study", "deny", "warned").stderr


def test_more_analyses_than_an_analyst_may_have_open_can_wait_for_one_decision(federation):
    cluster, count = federation, LIMITS.open_jobs_per_analyst + 2
    cluster.add_site("east", write_site(cluster.root / "east-rows", frame_of(0)))
    cluster.wait_online()
    analyses = "".join(f"  m{n}: {{fit: score ~ bmi, seed: {n}}}\n" for n in range(count))
    propose(cluster, "many", PLAN.partition("  chance")[0] + analyses, sites="east")
    review = json.loads(cluster.client("east", "study", "review", "many", "--data", "east-rows", "--json").stdout)
    assert cluster.client("east", "study", "approve", "many", "--code", review["code"]).returncode == 0
    cluster.api.fit("score ~ age", sites="east")  # One person away from each analysis, and not in the review.
    line = command("smr-server", "study", "run", "many", "--home", cluster.home)
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=cluster.environment) as run:
        try:
            until(lambda: len(cluster.api.study_status("many").to_dict()["sites"]["east"]["held"]) == count, 60)
        finally:
            run.kill()
