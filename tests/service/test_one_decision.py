"""With real programs: each command needs one decision, and the analyst hears why it waits."""

import json
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import smr_server
from smr_client.disclosure import holds
from smr_client.disclosure.state import open_state
from smr_client.operator_tools.pending import waiting_jobs
from support import patients, write_site
from tests.harness.cluster import Cluster, command, until


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    with Cluster(root := tmp_path_factory.mktemp("manual")) as cluster:
        cluster.add_site("a", write_site(root / "data", patients(900, 1)), approval="manual")
        cluster.wait_online()
        yield cluster


def with_one_approval(cluster, run):
    """Return what the operator was shown. Any further hold is denied, so that `run` raises."""
    with closing(open_state(cluster.root / "a")) as state, ThreadPoolExecutor(1) as thread:
        running = thread.submit(run)
        (shown,) = until(lambda: waiting_jobs(state) or (running.done() and running.result()))
        holds.decide(state, shown.hold.job, approve=True)
        until(lambda: running.done() or [holds.decide(state, hold.job, False) for hold in holds.pending(state)])
        running.result()
    return shown


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("score ~ ns(age, df = 3) + scale(dose) + poly(visits, 2, raw = FALSE)", {"where": "age > mean(age) - 20"}),
        ("score ~ . - visits + I(scale(dose)^2)", {"complete": "event"}),
        ("score ~ bs(scale(age), df = 4) + ifelse(dose > 2, T, F)", {"weights": "1 / dose"}),
    ],
)
def test_a_fit_with_earlier_steps(manual, formula, options):
    with smr_server.connect(manual.home) as federation:
        shown = with_one_approval(manual, lambda: federation.fit(formula, **options))
    assert shown.command.startswith("score ~ ")


@pytest.mark.parametrize("noise", [{}, {"epsilon": 1, "bounds": "age=0:99,dose=0:9,score=-5:5,visits=0:20,event=0:1"}])
def test_a_table_of_all_columns(manual, noise):
    with smr_server.connect(manual.home) as federation:
        shown = with_one_approval(manual, lambda: federation.describe(by="arm", **noise))
    assert shown.command.startswith("describe . by arm")


def test_the_python_api_warns_of_the_unusual_part(manual):
    with smr_server.connect(manual.home) as federation, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match=r"Unusual: tanh\(dose/9\)"):
            federation.fit("score ~ tanh(dose / 9)")
    (waiting,) = json.loads(manual.client("a", "pending", "--json").stdout)
    assert manual.client("a", "deny", waiting["job"], "Use log(dose).").returncode == 0
    assert 'saying "Use log(dose)."' in manual.server("show", waiting["job"], "--wait").stderr


def test_a_new_analyst_with_an_unusual_expression_hears_why_and_needs_one_decision(manual):
    invite, home = manual.root / "bo.invite", manual.root / "bo"
    manual.server("invite", "bo", "--analyst", "--out", invite)
    manual.run("smr-server", "join", invite, "--home", home)
    line = command("smr-server", "fit", "score ~ scale(tanh(age / 90))", "--home", home, "--timeout", 60)
    with subprocess.Popen(line, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as fit:
        assert any("Unusual: tanh(age/90)" in said for said in fit.stderr)
        (waiting,) = json.loads(manual.client("a", "pending", "--json").stdout)
        assert waiting["reasons"] == ["unusual-expression", "new-analyst", "manual"]
        manual.client("a", "approve", waiting["job"])
        assert "approval" not in fit.stderr.read()
    assert fit.returncode == 0


def test_a_simulation_approves_an_unusual_expression_with_a_warning():
    with smr_server.simulate([patients(300, 1)]) as federation, pytest.warns(UserWarning, match="Unusual: tanh"):
        assert federation.fit("score ~ tanh(age / 50)").converged
