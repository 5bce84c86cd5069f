import json
import shutil
import signal
import socket
import sqlite3
import time
import urllib.request

import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from smr_client.disclosure.state import open_state
from smr_common.errors import SmrError
from smr_common.runtime.database import Database
from support import patients, write_site
from tests.harness.cluster import Cluster, command, edit_yaml, until
from tests.harness.proxy import Proxy


def test_a_site_stays_connected_through_a_proxy_that_cuts_idle_connections(tmp_path):
    with Cluster(tmp_path, heartbeat_seconds=0.1) as cluster, Proxy(cluster.port, idle_seconds=3) as proxy:
        cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)), proxy=proxy.url, approval="manual")
        job = cluster.launch("score ~ age")
        until(lambda: any(wait.held for wait in cluster.session.peek(job)[0].waits))
        time.sleep(4)  # The site says nothing meanwhile, as during a long computation.
        assert "through the proxy" in cluster.client("a", "doctor").stdout
        cluster.client("a", "approve", job)
        assert cluster.result(job)["converged"]
        assert proxy.tunnels >= 2
        assert [event["event"] for event in cluster.events("a")].count("connected") == 1


def test_the_environments_proxy_is_used_and_the_bind_address_is_not_the_certificates_name(cluster, tmp_path):
    cluster.stop("aggregator")
    edit_yaml(cluster.home / "server.yaml", hosts=["hub.invalid", "127.0.0.1"])
    cluster.start("aggregator")
    cluster.session.close()
    until(lambda: cluster.server("sites").returncode == 0)
    home = cluster.enrol("a", address=f"127.0.0.1:{cluster.port}")
    identity = home / "identity" / "identity.json"
    identity.write_text(identity.read_text().replace('"direct"', '""'))
    with Proxy(cluster.port) as proxy:
        cluster.environment["https_proxy"] = proxy.url
        cluster.commands["a"] = command(
            "smr-client", "--home", home, "--data", write_site(tmp_path / "data", patients(300, 1))
        )
        cluster.start("a")
        assert cluster.server("fit", "score ~ age").returncode == 0
        assert proxy.tunnels == 1


def test_a_port_or_a_home_in_use_is_an_error(cluster, tmp_path):
    assert "Another smr-server is running" in cluster.server("serve").stderr
    cluster.run("smr-server", "init", "--host", "127.0.0.1", "--port", cluster.port, "--home", tmp_path / "second")
    done = cluster.run("smr-server", "serve", "--home", tmp_path / "second")
    assert (done.returncode, "the port is in use" in done.stderr) == (1, True)


def test_health_metrics_logs_and_a_clean_stop(cluster, tmp_path):
    listening = [
        c.laddr.port
        for c in psutil.Process(cluster.processes["aggregator"].pid).net_connections()
        if c.status == "LISTEN"
    ]
    assert listening == [cluster.port]  # Metrics are off by default.
    with cluster.session.member.channel() as channel:
        health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), timeout=30)
    assert health.status == health_pb2.HealthCheckResponse.SERVING
    assert cluster.stop("aggregator", signal.SIGTERM) == 0

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    edit_yaml(cluster.home / "server.yaml", metrics_port=port)
    cluster.start("aggregator")
    until(lambda: [cluster.session.sites()])
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)))
    cluster.fit("score ~ age")
    metrics = (
        urllib.request.build_opener(urllib.request.ProxyHandler({}))
        .open(f"http://127.0.0.1:{port}/metrics")
        .read()
        .decode()
    )
    assert 'smr_jobs_ended_total{state="done"} 1.0' in metrics
    assert "smr_sites_online 1.0" in metrics
    for name in ("a", "aggregator"):
        assert cluster.stop(name, signal.SIGTERM) == 0
        assert [json.loads(line) for line in cluster.log(name).splitlines()][-1]["event"] == "stopped"


def test_doctor_gives_the_fix_for_each_failure(cluster, tmp_path):
    home, data = cluster.enrol("a"), write_site(tmp_path / "data", patients(300, 1))

    def failures(site="a"):
        done = cluster.client(site, "doctor", "--data", data)
        failed = {line.split()[1]: line for line in done.stdout.splitlines() if line.startswith("FAILED")}
        assert done.returncode == bool(failed)
        return failed

    assert failures() == {}
    assert "smr-client join" in failures("nobody")["keys"]
    (home / "identity" / "tls.key").chmod(0o644)
    (home / "policy.yaml").write_text("aproval: manual")
    (data / "bad.csv").write_text("age,score\n1,2\n3,4\n5,6,7\n8,9\n")
    found = failures()
    assert ("chmod 600" in found["keys"], "`approval`" in found["policy"], "bad.csv, line 4" in found["data"]) == (
        True,
    ) * 3
    (home / "identity" / "tls.key").chmod(0o600)
    identity = home / "identity" / "identity.json"
    original = identity.read_text()
    identity.write_text(original.replace('"server_name": ""', '"server_name": "another"'))
    assert "`hosts`" in failures()["TLS"]
    identity.write_text(original.replace("127.0.0.1", "not..valid"))  # Fails without asking any name server.
    assert "does not resolve" in failures()["name"]
    identity.write_text(original)
    cluster.stop("aggregator")
    assert "firewall" in failures()["reach"]


def test_backups_restore_jobs_keys_and_the_ledger(cluster, tmp_path):
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1).assign(id=range(300))))
    result = cluster.fit("score ~ age")
    cluster.server("backup", tmp_path / "aggregator-copy")
    cluster.client("a", "backup", tmp_path / "a-copy")
    for name in ("aggregator", "a"):
        cluster.stop(name)
        shutil.rmtree(tmp_path / name)
        (tmp_path / f"{name}-copy").rename(tmp_path / name)
        cluster.start(name)
    assert cluster.result(result["job"]) == result
    job = cluster.launch("score ~ age", where="id > 0")
    assert (
        "differ by very few"
        in until(lambda: [wait for wait in cluster.session.peek(job)[0].waits if wait.held])[0].reason
    )


def test_a_store_is_migrated_in_order_and_a_newer_one_is_left_alone(tmp_path):
    first = ["CREATE TABLE t (a); INSERT INTO t VALUES (1)"]
    Database(tmp_path / "t.db", first).close()
    assert Database(tmp_path / "t.db", [*first, "ALTER TABLE t ADD b DEFAULT 2"]).query("SELECT * FROM t") == [(1, 2)]
    sqlite3.connect(tmp_path / "site.db").execute("PRAGMA user_version = 99").connection.close()
    with pytest.raises(SmrError, match=r"format 99.*Upgrade smr"):
        open_state(tmp_path)
