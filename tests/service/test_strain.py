"""Large messages, slow lines, full disks, restored homes and jobs that come all at once."""

import resource
import shutil
import signal

import numpy as np
import pandas as pd
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.disclosure.state import open_state
from smr_client.operator_tools.doctor import examine
from smr_common.errors import SmrError
from smr_common.protocol.messages import Description
from smr_common.refusals import Code
from support import column, patients, write_site
from tests.harness.cluster import until
from tests.harness.generators import logistic_table, main_effects
from tests.harness.proxy import Proxy


def test_a_large_reply_crosses_a_slow_line_on_one_connection(cluster, tmp_path):
    """Sent whole, it would keep a ping waiting for longer than its timeout."""
    (tmp_path / "data").mkdir()
    pd.DataFrame(logistic_table(110_000, np.random.default_rng(4), 50)).to_parquet(tmp_path / "data" / "t.parquet")
    with Proxy(cluster.port) as proxy:
        cluster.add_site("a", tmp_path / "data", proxy=proxy.url, min_block_rows_per_parameter=0)
        cluster.wait_online()
        proxy.bytes_a_second, tunnels = 64_000, proxy.tunnels
        result = cluster.fit(main_effects(50), blocks=4_000, rounds=1)
        assert (result["sites"][0]["bytes_sent"] > 2.3e6, proxy.tunnels) == (True, tunnels)


def pool_of(cluster, root, frames, **policy):
    for number, frame in enumerate(frames):
        cluster.add_site(f"m{number}", write_site(root / f"data{number}", frame), **policy)
    cluster.form_pool("pool", [f"m{number}" for number in range(len(frames))])


def test_a_pools_large_messages_are_relayed_in_parts_and_its_key_is_then_gone(cluster, tmp_path):
    frame = pd.DataFrame(logistic_table(3_000, np.random.default_rng(1), 80))
    pool_of(cluster, tmp_path, [frame[start::3] for start in range(3)])
    job = cluster.launch(main_effects(80))
    (key,) = until(lambda: open_state(cluster.root / "m0").one("SELECT private_key FROM pool_jobs"))
    expected = np.linalg.lstsq(np.column_stack([np.ones(3_000), frame.drop(columns="y")]), frame.y)[0]
    assert column(cluster.result(job), "estimate") == pytest.approx(expected, abs=1e-8)
    assert max(event.get("bytes", 0) for event in cluster.events("m0")) > 2**17
    until(lambda: not any(key in path.read_bytes() for path in (cluster.root / "m0").glob("site.db*")), 20)

    cluster.server("revoke", "m2")
    with pytest.raises(SmrError, match="member m2 was revoked"):
        cluster.fit("y ~ x1")


def test_a_restored_member_learns_the_pools_jobs_and_is_still_guarded(tmp_path):
    pool = PoolUnderTest(tmp_path, [patients(300, seed) for seed in range(3)])
    restored = pool.sites["m1"]
    restored.state.backup(tmp_path / "copy.db")
    scores = np.sort(np.concatenate([patients(300, seed).score for seed in range(3)]))
    cut, next_cut = (scores[-300:-298] + scores[-299:-297]) / 2
    assert pool.run(f"age ~ I(score > {cut})")["converged"]
    restored.state.close()
    shutil.copy(tmp_path / "copy.db", restored.home / "site.db")
    pool.restart()
    for formula in ("score ~ dose", "score ~ dose + I(age > 50)"):
        assert pool.run(formula)["converged"]
    assert pool.run(f"age ~ I(score > {next_cut})").hold
    assert "together with earlier jobs" in restored.state.one("SELECT detail FROM holds")[0]


def test_a_budget_for_two_answers_two_of_four_jobs_that_come_at_once(cluster, tmp_path):
    for name in "ab":
        cluster.add_site(name, write_site(tmp_path / f"data-{name}", patients(500, 1)), privacy_budget={"epsilon": 1.5})
    cluster.wait_online()
    jobs = [cluster.launch("score ~ age", epsilon=1, bounds="score=-6:6,age=18:100") for _ in range(4)]
    outcomes = [cluster.session.wait(job).outcome.error_code for job in jobs]
    assert sorted(outcomes) == ["", "", "budget", "budget"]
    assert open_state(cluster.root / "a").one("SELECT count(DISTINCT job) FROM spending") == (2,)


def test_a_full_disk_is_told_to_the_analyst_and_the_site_tries_again_slowly(cluster, tmp_path):
    def with_limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)))
    cluster.stop("a")
    cluster.start("a", preexec_fn=with_limit)
    cluster.fit("score ~ age")
    unlimited = resource.prlimit(pid := cluster.processes["a"].pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (8_192, unlimited[1]))
    job = cluster.launch("score ~ dose")
    until(lambda: any("cannot write to its disk" in wait.reason for wait in cluster.session.peek(job)[0].waits))
    resource.prlimit(pid, resource.RLIMIT_FSIZE, unlimited)
    assert cluster.result(job)["converged"]


def test_doctor_finds_a_home_that_cannot_be_written(cluster):
    home, before = cluster.enrol("a"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, before[1]))
    try:
        findings = {finding.check: finding for finding in examine(home, None)}
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (findings["disk"].state, "Cannot write" in findings["disk"].text) == ("FAILED", True)


def test_the_causes_of_too_many_coefficients_and_of_a_long_level_are_named(tmp_path):
    frame = patients(3_000, 1).assign(a=np.arange(3_000) % 50, b=np.arange(3_000) // 60, note=["x" * 201, "y"] * 1_500)
    site = SiteUnderTest(tmp_path, frame)
    assert site.describe("score ~ factor(a) * factor(b)").reason is Code.TOO_MANY_COEFFICIENTS
    assert site.describe("score ~ note").reason is Code.LONG_LEVEL
    assert isinstance(site.describe("score ~ factor(a)"), Description)


def test_a_column_beyond_the_listed_ones_is_not_lost_in_silence(tmp_path):
    site = SiteUnderTest(tmp_path)
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 20_001))).add_prefix("c")
    rows.to_parquet(site.data / "t.parquet")
    assert site.describe(None).reason is Code.TOO_MANY_COLUMNS
    assert site.describe("c20000 ~ c0").rows == 40
