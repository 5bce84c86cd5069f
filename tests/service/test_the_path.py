"""The commands that a newcomer types, and `simulate`, as real processes."""

import json
import signal
import subprocess

import numpy as np
import pandas as pd
import psutil
import pytest
import statsmodels.api as sm
import yaml

from support import assert_matches, column, patients, pooled, write_site
from tests.harness.cluster import Cluster, command, until
from tests.harness.generators import logistic_table, main_effects


def run(*words, **options):
    return subprocess.run(command(*words), capture_output=True, text=True, timeout=300, **options)


def test_init_serve_invite_join_daemon_sites_and_fit(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost")
    monkeypatch.chdir(tmp_path)
    frames = [patients(500, 1), patients(400, 2)]
    assert run("smr-server", "init", "--host", "localhost", "--port", 0, "--home", "hub").returncode == 0
    assert "set up already" in run("smr-server", "init", "--host", "localhost", "--home", "hub").stderr
    assert "`smr-server serve` is running" in run("smr-server", "sites", "--home", "hub").stderr
    running = [subprocess.Popen(command("smr-server", "serve", "--home", "hub"))]
    try:
        until(lambda: run("smr-server", "sites", "--home", "hub").returncode == 0)
        for name, frame in zip("ab", frames, strict=True):
            assert run("smr-server", "invite", name, "--out", f"{name}.invite", "--home", "hub").returncode == 0
            assert run("smr-client", "join", f"{name}.invite", "--home", name).returncode == 0
            running.append(
                subprocess.Popen(
                    command("smr-client", "--data", write_site(tmp_path / f"{name}-data", frame), "--home", name)
                )
            )
        monkeypatch.setenv("SMR_HOME", "hub")
        done = run("smr-server", "fit", "event ~ age + arm", "--family", "binomial", "--json")
        sites = json.loads(run("smr-server", "sites", "--json").stdout)
        ports = [
            c for process in running[1:] for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"
        ]
    finally:
        for process in running:
            process.terminate()
    assert [process.wait(60) for process in running] == [0, 0, 0]
    assert_matches(json.loads(done.stdout), pooled("event ~ age + arm", pd.concat(frames), sm.families.Binomial()))
    assert [(site["name"], site["online"]) for site in sites] == [("a", True), ("b", True)]
    assert ports == []
    secrets = [*tmp_path.rglob("*.key"), *tmp_path.glob("*.invite"), *tmp_path.rglob("*.db")]
    assert len(secrets) == 13
    assert {path.stat().st_mode & 0o777 for path in secrets} == {0o600}
    kept = b"".join(path.read_bytes() for path in (tmp_path / "hub").rglob("*") if path.is_file())
    assert not any(path.read_bytes().splitlines()[1] in kept for path in (tmp_path / "a").rglob("*.key"))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def leftovers(scratch):
    lines = (" ".join(process.info["cmdline"] or ()) for process in psutil.process_iter(["cmdline"]))
    return [*scratch.iterdir(), *(line for line in lines if str(scratch) in line)]


def test_simulate_reads_nested_csv_and_parquet_and_leaves_nothing_behind(tmp_path, scratch, monkeypatch):
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:1")
    frame = patients(1_500, 3).assign(outcome=lambda f: np.where(f.event, "relapsed", "free"))
    frame.loc[::50, "dose"] = None
    write_site(tmp_path / "one" / "data" / "2020" / "q1", frame[:400])
    frame[400:900].to_parquet(tmp_path / "one" / "data" / "later.parquet")
    write_site(tmp_path / "two" / "data", frame[900:])
    folders = ["--data", tmp_path / "one" / "data", "--data", tmp_path / "two" / "data"]
    done = run(
        "smr-server",
        "simulate",
        "outcome ~ age + dose",
        "--family",
        "binomial",
        *folders,
        "--json",
        "--representatives",
        tmp_path / "sent.csv",
    )
    result = json.loads(done.stdout)
    assert_matches(result, pooled("event ~ age + dose", frame, sm.families.Binomial()))
    assert [(site["name"], site["rows_dropped"]) for site in result["sites"]] == [("data", 18), ("data-2", 12)]
    assert leftovers(scratch) == []

    sent = pd.read_csv(tmp_path / "sent.csv")
    assert list(sent.columns) == [
        "site",
        "round",
        "block",
        "records",
        "weight",
        "y",
        "offset",
        "(Intercept)",
        "age",
        "dose",
    ]
    assert sent["round"].max() == result["rounds"]
    last = sent[sent["round"] == result["rounds"]]
    mu = 1 / (1 + np.exp(-(last.iloc[:, 7:] @ column(result, "estimate") + last.offset)))
    assert ((last.weight * (last.y - mu)) @ last.iloc[:, 7:]).to_numpy() == pytest.approx(0, abs=1e-4)
    assert last.block.isna().sum() == 4


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_simulation_leaves_nothing_behind(tmp_path, scratch, how):
    line = command("smr-server", "simulate", "score ~ age", "--data", write_site(tmp_path / "a", patients(200, 1)))
    process = subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    until(lambda: sum("smr_client" in str(item) for item in leftovers(scratch)))
    process.send_signal(how)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode != 0
    until(lambda: not leftovers(scratch))


@pytest.mark.parametrize(
    ("policy", "formula", "words"),
    [
        (
            {},
            "event ~ agee",
            "Site a refused [unknown-column] `agee`: it has no such column; the nearest match is `age`",
        ),
        ({"max_rounds": 1}, "event ~ age", "did not converge"),
        ({"approval": "manual"}, "event ~ age", "A simulation has no operator"),
        ({"max_round": 1}, "event ~ age", "mine.yaml: unknown key `max_round`"),
    ],
)
def test_a_failed_simulation_says_why_and_exits_non_zero(tmp_path, scratch, policy, formula, words):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(policy))
    data = write_site(tmp_path / "a", patients(200, 1))
    done = run(
        "smr-server", "simulate", formula, "--family", "binomial", "--data", data, "--policy", tmp_path / "mine.yaml"
    )
    assert done.returncode == 1
    assert words in done.stderr
    assert "Traceback" not in done.stderr
    assert leftovers(scratch) == []


def test_a_reply_over_four_mebibytes(cluster, tmp_path):
    frame = pd.DataFrame(logistic_table(190_000, np.random.default_rng(4), 50))
    (tmp_path / "data").mkdir()
    frame.to_parquet(tmp_path / "data" / "t.parquet")
    cluster.add_site("a", tmp_path / "data", min_block_rows_per_parameter=0)
    result = cluster.fit(main_effects(50), blocks=6_000, rounds=1)
    assert result["sites"][0]["bytes_sent"] > 4 * 2**20
    expected = np.linalg.lstsq(sm.add_constant(frame.drop(columns="y")), frame.y)[0]
    assert column(result, "estimate") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", ["mr", "smr", "median", "midpoint"])
def test_the_papers_methods_serve_all_nine_of_its_glms(papers_site, method):
    for family, link, response in [
        ("gaussian", "identity", "cost"),
        *(("binomial", link, "event") for link in ("logit", "probit", "cloglog", "loglog", "cauchit")),
        ("poisson", "log", "visits"),
        ("gamma", "inverse", "cost"),
        ("inverse-gaussian", "inverse-squared", "cost"),
    ]:
        model = {"formula": f"{response} ~ age + dose", "family": family, "link": link}
        result, exact = (
            papers_site.fit(**model, method=method, partition="equal-depth", splits=8),
            papers_site.fit(**model),
        )
        assert (result["rounds"], result["approximate"]) == (4 if method == "smr" else 1, True)
        assert np.abs((column(result, "estimate") - column(exact, "estimate")) / column(exact, "std_error")).max() < 1.5
        assert exact["deviance"] <= result["deviance"] < 1.01 * exact["deviance"]


@pytest.fixture(scope="module")
def papers_site(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("paper"), np.random.default_rng(5)
    frame = pd.DataFrame({"age": rng.uniform(-1, 1, 4_000), "dose": rng.uniform(-1, 1, 4_000)})
    mu = 0.5 + 0.1 * frame.age - 0.1 * frame.dose
    frame = frame.assign(event=rng.binomial(1, mu), visits=rng.poisson(4 * mu), cost=rng.gamma(9, mu / 9))
    with Cluster(root) as running:
        running.add_site(
            "a", write_site(root / "data", frame), methods=["smr-exact", "smr", "mr", "median", "midpoint"]
        )
        yield running
