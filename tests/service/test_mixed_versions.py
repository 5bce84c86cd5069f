"""Released members against today's aggregator, today's against the released one, and upgrades in place."""

import json

import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from smr_common.limits import REVISION
from smr_common.protocol.earlier_revisions import in_revision
from smr_common.protocol.messages import Notice
from smr_common.refusals import Code, Hold, Refusal
from support import assert_matches, patients, pooled, write_site
from tests.harness.cluster import AGGREGATOR, until
from tests.harness.released import MixedCluster, ReleasedCluster

FRAMES = {"old": patients(400, 1).assign(id=range(400)), "new": patients(400, 2).assign(id=range(1, 401))}
FORMULA = "event ~ age + arm"
REFERENCE = pooled(FORMULA, pd.concat(FRAMES.values()), sm.families.Binomial())
RELEASED_ANALYST = """
import json, sys, smr_server
from smr_common import limits
assert not hasattr(limits, "REVISION"), "This is not the released code."
with smr_server.connect(sys.argv[1]) as federation:
    result = federation.fit(sys.argv[2], family="binomial")
    print(json.dumps([federation.sites(), [c["name"] for c in federation.columns()], result.to_dict()]))
"""


def add_sites(cluster):
    cluster.add_site("new", write_site(cluster.root / "new-data", FRAMES["new"]))
    cluster.add_released_site("old", write_site(cluster.root / "old-data", FRAMES["old"]))
    cluster.wait_online()


@pytest.fixture(scope="module")
def mixed(tmp_path_factory, release):
    with MixedCluster(tmp_path_factory.mktemp("mixed"), release) as cluster:
        cluster.add_released_analyst("ada")
        add_sites(cluster)
        yield cluster


def test_a_released_analyst_fits_from_python(mixed):
    sites, columns, result = json.loads(mixed.released_python(RELEASED_ANALYST, "ada", FORMULA))
    assert sites == {"new": True, "old": True}
    assert sorted(columns) == sorted(FRAMES["old"].columns)
    assert_matches(result, REFERENCE)


def test_a_released_analyst_reports_exports_and_verifies(mixed):
    def ada(*words):
        return mixed.released("smr-server", *words, "--home", "ada")

    result = json.loads(ada("fit", FORMULA, "--family", "binomial", "--robust", "--json", "--report", "report.html"))
    assert result["rows"] == 800
    assert "Observed against fitted" in (mixed.root / "report.html").read_text()
    ada("export", result["job"], "--out", "transcript.json")
    verdict = json.loads(ada("verify", "transcript.json", "--json"))
    assert verdict["result"]["deviance"] == pytest.approx(REFERENCE.deviance)
    assert mixed.server("verify", "transcript.json").returncode == 0


def test_each_end_knows_the_others_revision(mixed):
    assert {site.name: site.revision for site in mixed.session.sites()} == {"new": REVISION, "old": 1}
    assert mixed.session.aggregator_revision == REVISION
    assert_matches(mixed.fit(FORMULA, family="binomial"), REFERENCE)


@pytest.mark.parametrize("command", ["fit", "survival"])
def test_a_released_site_is_told_to_upgrade_for_times_to_events(mixed, command):
    done = mixed.server(command, "Surv(dose, event) ~ arm")
    assert done.returncode == 1
    assert "Site old runs an earlier release" in done.stderr


def test_todays_members_use_a_released_aggregator_and_an_open_job_outlasts_the_upgrade(tmp_path, release):
    with ReleasedCluster(tmp_path, release) as cluster:
        add_sites(cluster)
        assert cluster.session.aggregator_revision == 1
        declared = cluster.root / "new-data" / "dataset.yaml"  # That aggregator sorts the levels all the same.
        declared.write_text("columns: {arm: {levels: [low, high, control]}}")
        with smr_server.connect(cluster.home) as federation:
            first = federation.fit(FORMULA, family="binomial").to_dict()
        assert_matches(first, REFERENCE)
        assert cluster.server("export", first["job"], "--out", "transcript.json").returncode == 0
        assert cluster.server("verify", "transcript.json").returncode == 0
        declared.unlink()

        job = cluster.launch(FORMULA, family="binomial", where="id > 0")
        until(lambda: [wait.held for wait in cluster.session.peek(job)[0].waits] == [True])
        for name in (AGGREGATOR, "old"):
            cluster.upgrade(name)
        until(lambda: "single out" in cluster.client("old", "pending").stdout)  # A rule that the release lacks.
        assert cluster.client("old", "approve", job).returncode == 0
        assert cluster.result(job)["rows"] == 799
        assert cluster.result(first["job"]) == first
        # The release kept no digest of the first job's rows, so the same rows count as new beside the approved job.
        later = cluster.launch("event ~ age", family="binomial")
        until(lambda: later in cluster.client("old", "pending").stdout)
        assert cluster.client("old", "approve", later).returncode == 0
        again = cluster.result(later)
        assert [site["row_set"] for site in again["sites"]] == [site["row_set"] for site in first["sites"]]
        assert {site.revision for site in cluster.session.sites()} == {REVISION}


def test_a_released_aggregator_is_sent_only_the_codes_that_it_knows(mixed):
    known = mixed.released_python("from smr_common.refusals import Code, Hold; print(*Code, *Hold)").split()
    sent = [in_revision(Refusal(code), 1).reason for code in Code]
    sent += [in_revision(Notice(hold), 1).hold for hold in Hold]
    assert set(sent) == set(known)
