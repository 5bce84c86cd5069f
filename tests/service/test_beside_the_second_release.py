"""The programs of release 0.2.0 beside today's: as an analyst, a site, a member of a pool and an aggregator."""

import json

import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import chi2_contingency

import smr_server
from smr_common.limits import REVISION
from smr_common.protocol.earlier_revisions import in_revision
from smr_common.protocol.messages import Notice
from smr_common.refusals import Code, Hold, Refusal
from support import ROOT, assert_matches, column, pooled
from tests.harness.cluster import AGGREGATOR
from tests.harness.release_fixtures import EXACT_JOBS, NOISY_JOBS, write_rows
from tests.harness.released import MixedCluster, ReleasedCluster

PLAN = ROOT / "examples/plan.yaml"
FORMULA = "y ~ x + arm"
# One process of the released command line, for a job that it then exports and verifies.
RELEASED_ANALYST = """
import contextlib, io, json, sys
from smr_common.limits import REVISION
from smr_server._cli import app
assert REVISION == 2, "This is not the released code."
def run(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        app([*words, "--home", "ada"], standalone_mode=False)
    return out.getvalue()
result = json.loads(run(*sys.argv[1:], "--json"))
run("export", result["job"], "--out", result["job"])
assert json.loads(run("verify", result["job"], "--json"))["state"] == "done"
print(json.dumps(result))
"""


def add_sites(cluster):
    """A pool of both releases, and a site of today's alone."""
    for seed, name in enumerate(("old", "new", "newer", "alone")):
        add = cluster.add_released_site if name == "old" else cluster.add_site
        add(name, write_rows(cluster.root / f"{name}-data", 400, seed))
    cluster.wait_online()
    cluster.form_pool("trio", ("old", "new", "newer"))
    return pooled(FORMULA, pd.concat(map(pd.read_csv, cluster.root.glob("*-data/rows.csv"))), sm.families.Binomial())


@pytest.fixture(scope="module")
def mixed(tmp_path_factory, second_release):
    with MixedCluster(tmp_path_factory.mktemp("mixed"), second_release) as cluster:
        cluster.add_released_analyst("ada")
        cluster.reference = add_sites(cluster)
        yield cluster


def test_a_pool_of_both_releases_gives_the_pooled_fit(mixed):
    assert {site.name: site.revision for site in mixed.session.sites()}["old"] == 2
    result = mixed.fit(FORMULA, family="binomial")
    assert_matches(result, mixed.reference)
    assert [site["name"] for site in result["sites"]] == ["alone", "trio"]


def test_a_released_site_answers_a_table_with_tests_and_complete_rows(mixed):
    rows = pd.concat(map(pd.read_csv, mixed.root.glob("*-data/rows.csv")))
    with smr_server.connect(mixed.home) as federation, pytest.warns(UserWarning, match="cannot record --tests"):
        (arm,) = federation.describe("arm", by="y", tests=True, complete="x").to_dict()["columns"]
    assert arm["p_value"] == pytest.approx(chi2_contingency(pd.crosstab(rows.arm, rows.y), correction=False).pvalue)


@pytest.mark.parametrize("kind", EXACT_JOBS | NOISY_JOBS)
def test_a_released_analyst_runs_and_verifies_every_kind_and_so_does_todays(mixed, kind):
    arguments = (EXACT_JOBS | NOISY_JOBS)[kind]
    theirs = json.loads(mixed.released_python(RELEASED_ANALYST, *arguments))
    assert mixed.server("verify", theirs["job"]).returncode == 0
    ours = json.loads(mixed.server(*arguments, "--json").stdout)
    assert ours.keys() >= theirs.keys()
    assert ours["rows"] == pytest.approx(theirs["rows"], rel=0.5 * (kind in NOISY_JOBS))


def test_a_released_analyst_verifies_a_cox_fit_of_many_steps(mixed):
    """That release demands its own solver's steps, and with weak effects any solver takes much the same."""
    result = mixed.released_python(RELEASED_ANALYST, "fit", "Surv(time * visits, y) ~ x + visits", "--timeout", "60")
    assert json.loads(result)["rounds"] > 3


def test_a_pool_of_both_releases_adds_up_what_the_newer_checks_in_more_ways(mixed):
    rows = pd.concat(map(pd.read_csv, mixed.root.glob("*-data/rows.csv")))
    with smr_server.connect(mixed.home) as federation:
        for formula, family in (("y ~ arm:x", "binomial"), ("log(time) ~ x + pmin(visits, 3)", "gaussian")):
            assert federation.evaluate(federation.fit(formula, family=family)).to_dict()["rows"] == len(rows)
        weighted = federation.fit("x ~ arm", weights="visits", where="time > 20", robust=True).to_dict()
        chosen = rows[(rows.time > 20) & (rows.visits > 0)]
        assert column(weighted, "estimate") == pytest.approx(
            pooled("x ~ arm", chosen, sm.families.Gaussian(), var_weights=chosen.visits).params.to_numpy()
        )
        others = [
            federation.fit("Surv(time / 2, time, y) ~ x + arm", cluster="ward"),
            federation.fit("x ~ arm + (1 | ward)"),
            federation.fit("I(time + 1) ~ x", family="gamma", link="log"),
        ]
        assert all(fit.converged for fit in others)


def test_todays_members_use_a_released_aggregator_and_its_jobs_outlast_the_upgrade(tmp_path, second_release):
    with ReleasedCluster(tmp_path, second_release) as cluster:
        reference = add_sites(cluster)
        with smr_server.connect(cluster.home) as federation:
            first = federation.fit(FORMULA, family="binomial").to_dict()
            curves = federation.survival("Surv(time, y) ~ arm", where='arm != "none"').to_dict()
            odd, said = cluster.launch("y ~ tanh(x)", sites=("alone",)), []
            with pytest.raises(smr_server.SmrError, match="operator-denied"):

                def deny(status):
                    if any(wait.held for wait in status.waits):
                        said.append(status.waits[0].reason)
                        cluster.client("alone", "deny", odd, "--why", "Not for an aggregator that would reject it.")

                cluster.session.wait(odd, [deny]).result()
        for done in (cluster.server("study", "propose", PLAN), cluster.client("alone", "study", "list")):
            assert done.returncode == 1 and "no studies. Ask its administrator to upgrade" in done.stderr
        assert said[0].endswith("Unusual: tanh(x)")
        assert_matches(first, reference)
        for name in (AGGREGATOR, "old"):
            cluster.upgrade(name)
        again = cluster.fit(FORMULA, family="binomial")
        assert [site["row_set"] for site in again["sites"]] == [site["row_set"] for site in first["sites"]]
        assert cluster.result(first["job"]) == first
        assert cluster.server("export", curves["job"], "--out", "curves.json").returncode == 0
        assert cluster.server("verify", "curves.json").returncode == 0
        assert {site.revision for site in cluster.session.sites()} == {REVISION}


def test_a_command_of_several_jobs_is_not_told_to_a_released_site(mixed):
    assert mixed.server("fit", "y ~ scale(x)", "--family", "binomial").returncode == 0


def test_an_upgraded_home_keeps_any_through_a_backup_and_a_new_invite_and_says_so(tmp_path, second_release):
    with MixedCluster(tmp_path, second_release) as cluster:
        cluster.add_released_site("old", write_rows(tmp_path / "data", 400, 1))
        cluster.wait_online()
        cluster.upgrade("old")
        assert cluster.fit("y ~ tanh(x)", timeout=60)["rows"] == 400
        assert "any-expressions" in cluster.log("old")
        cluster.client("old", "backup", tmp_path / "copy")
        cluster.server("invite", "old", "--again", "--out", "again.invite")
        assert cluster.client("copy", "join", "again.invite").returncode == 0
        assert "warning policy  `expressions` is `any`, since" in cluster.client("copy", "doctor").stdout
        cluster.enrol("new")
        cluster.set_policy("new")
        assert "`expressions`" not in cluster.client("new", "doctor").stdout


def test_a_released_aggregator_is_sent_only_the_codes_that_it_knows(mixed):
    known = mixed.released_python("from smr_common.refusals import Code, Hold; print(*Code, *Hold)").split()
    sent = [in_revision(Refusal(code), 2).reason for code in Code]
    sent += [in_revision(Notice(hold), 2).hold for hold in Hold]
    assert set(sent) == set(known)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_a_released_site_is_told_to_upgrade_for_categories(mixed, family):
    done = mixed.server("fit", FORMULA, "--family", family)
    assert done.returncode == 1
    assert "Site old runs an earlier release" in done.stderr and "upgrade" in done.stderr.lower()


def test_a_released_site_is_told_to_upgrade_for_reml(mixed):
    with smr_server.connect(mixed.home) as federation, pytest.raises(smr_server.SmrError) as caught:
        federation.fit("y ~ x + (1 | site())", reml=True)
    assert "Site old runs an earlier release" in caught.value.message and "upgrade" in caught.value.message.lower()


def test_a_study_for_a_released_site_says_to_upgrade_it_and_other_sites_can_have_one(mixed):
    done = mixed.server("study", "propose", PLAN)
    assert done.returncode == 1 and "Site old runs an earlier release" in done.stderr and "upgrade" in done.stderr
    assert mixed.server("study", "propose", PLAN, "--sites", "alone").returncode == 0
    assert_matches(mixed.fit(FORMULA, family="binomial"), mixed.reference)
