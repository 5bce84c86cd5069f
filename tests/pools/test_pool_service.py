"""Pools with real processes: the operators' commands, kills, transcripts, and released programs beside them."""

import json
import re

import pandas as pd
import pytest
import statsmodels.api as sm

from smr_common.errors import SmrError
from support import assert_matches, patients, pooled, write_site
from tests.harness.cluster import AGGREGATOR, until
from tests.harness.released import MixedCluster, ReleasedCluster

FRAME = patients(260, 1)
PARTS = {"a": FRAME[:1], "b": FRAME[1:12], "c": FRAME[12:60]}
FORMULA = "event ~ age + arm"


@pytest.fixture(scope="module")
def federation(tmp_path_factory, release):
    root = tmp_path_factory.mktemp("pool")
    with MixedCluster(root, release) as cluster:
        cluster.analyst = cluster.add_released_analyst("ada")
        for name, frame in PARTS.items():
            cluster.add_site(name, write_site(root / f"{name}-data", frame))
        cluster.add_released_site("old", write_site(root / "old-data", FRAME[60:]))
        cluster.wait_online()
        yield cluster


def test_small_sites_are_all_named_at_once_and_told_of_pools(federation):
    with pytest.raises(SmrError) as refusal:
        federation.fit(FORMULA, family="binomial")
    assert re.findall(r"Site (\w+) refused \[min-block-rows\].*--pool", refusal.value.message) == ["a", "b"]


def test_a_pool_forms_once_every_operator_has_compared_its_code(federation):
    assert "earlier release, which has no pools" in federation.server("pool", "propose", "p", "a", "b", "old").stderr
    assert federation.server("pool", "propose", "small", "a,b", "c").returncode == 0
    (listed,) = json.loads(federation.client("a", "pool", "list", "--json").stdout)
    assert list(listed["members"]) == list(PARTS) and not listed["pinned"]
    assert "do not accept" in federation.client("b", "pool", "accept", "small", "--code", "AAAA").stderr
    for name in PARTS:
        assert federation.client(name, "pool", "accept", "small", "--code", listed["code"].lower()).returncode == 0
        if name == "a":
            with pytest.raises(SmrError, match="which b, c has not accepted"):
                federation.launch(FORMULA, family="binomial")
    for options, words in (({"sites": ("a", "b")}, "needs c too"), ({"method": "median"}, "do not add up")):
        with pytest.raises(SmrError, match=words):
            federation.launch("score ~ age", **options)
    shown = federation.client("a", "preview", FORMULA, "--family", "binomial", "--data", federation.root / "a-data")
    assert "through the pool small of a, b, c" in shown.stdout and "Rows: 1\n" in shown.stdout


def test_a_pool_beside_a_released_site_gives_the_pooled_fit_and_a_transcript_that_verifies(federation, tmp_path):
    files = ["--report", tmp_path / "fit.html", "--representatives", tmp_path / "sent.csv"]
    result = json.loads(
        federation.server("fit", FORMULA, "--family", "binomial", "--sites", "small,old", "--json", *files).stdout
    )
    assert_matches(result, pooled(FORMULA, FRAME, sm.families.Binomial()))
    assert pd.read_csv(tmp_path / "sent.csv").groupby("site").records.max().to_dict() == {"old": 200, "small": 60}
    assert "the keys of a, b, c" in (tmp_path / "fit.html").read_text()
    federation.server("export", result["job"], "--out", tmp_path / "job.json")
    assert json.loads(federation.server("verify", tmp_path / "job.json", "--json").stdout)["result"]["rows"] == 260
    smaller = federation.fit("event ~ age", family="binomial")["job"]
    assert json.loads(federation.server("compare", smaller, result["job"], "--json").stdout)["df"] == 2
    assert "its masked share of" in federation.client("a", "audit", "--job", result["job"]).stdout
    script = "import sys, smr_server; print(smr_server.connect(sys.argv[1]).fit('score ~ age').nobs)"
    assert federation.released_python(script, federation.analyst) == "260\n"


def test_a_killed_member_or_aggregator_resumes_with_the_same_result(federation):
    options = {"family": "binomial", "sites": ("small",), "rounds": 12}
    calm, job = federation.fit(FORMULA, **options), federation.launch(FORMULA, **options)
    for victim, stage in (("b", "agreeing|round"), (AGGREGATOR, "round"), ("c", "round")):
        until(lambda: (status := federation.session.peek(job))[2] or re.match(stage, status[0].stage))  # noqa: B023
        federation.stop(victim)
        federation.start(victim)
    assert federation.result(job)["coefficients"] == calm["coefficients"]


def test_a_pool_stops_answering_when_a_member_leaves(federation):
    assert "still answer(s) through small" in federation.server("pool", "withdraw", "small").stderr
    assert federation.client("c", "pool", "leave").returncode == 0
    assert json.loads(federation.server("pool", "list", "--json").stdout)[0]["awaited"] == ["c"]
    with pytest.raises(SmrError, match="which c has not accepted or has left"):
        federation.launch("score ~ age")


def test_a_released_aggregator_is_named_as_the_reason(tmp_path, release):
    with ReleasedCluster(tmp_path, release) as cluster:
        cluster.enrol("a")
        assert "aggregator runs an earlier release, which has no pools" in cluster.client("a", "pool", "list").stderr
