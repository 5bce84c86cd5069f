import json
import socket
import subprocess
import time

import psutil
import pytest
from distributed import Client, get_task_stream

from smr_client.dask_executor import DaskExecutor
from smr_common.choices import JobKind
from smr_common.refusals import Refusal
from tests.harness.cluster import Cluster, command, until
from tests.harness.every_kind import FORMULA, essence, every_kind, write_study


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """One folder, served by a site with threads and by a site with a Dask cluster of two workers."""
    root = tmp_path_factory.mktemp("dask")
    scheduler = root / "scheduler.json"
    shared = [
        "--scheduler-file",
        scheduler,
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    lines = [command("dask", "scheduler", "--port", 0, *shared)]
    lines += [command("dask", "worker", "--nthreads", 1, "--no-nanny", "--name", name, *shared) for name in "ab"]
    with Cluster(root) as cluster:
        processes = [
            subprocess.Popen(line, cwd=root, env=cluster.environment, stderr=subprocess.DEVNULL) for line in lines
        ]
        try:
            with Client(scheduler_file=scheduler, timeout=120) as client:
                client.wait_for_workers(2, timeout=120)
                data = write_study(root / "data", 4_000, 1, files=4)
                cluster.add_site("here", data)
                cluster.add_site("dask", data, "--dask", json.loads(scheduler.read_text())["address"])
                yield cluster, client, processes
        finally:
            for process in processes:
                process.kill()
                process.wait()


def test_dask_runs_every_kind_of_job_and_gives_the_local_result(dask):
    cluster, client, _ = dask
    tasks = every_kind(cluster)
    assert {task.kind for task in tasks} == set(JobKind)
    for task in tasks:
        with get_task_stream(client) as stream:
            local, remote = (cluster.result(cluster.launch_task(task, (site,))) for site in ("here", "dask"))
        assert stream.data or not task.reads_rows, task.kind
        found, expected = (json.dumps(essence(task, result)) for result in (remote, local))
        is_imputed = "imputation" in local  # Each site has draws of its own.
        assert is_imputed or found.replace("dask", "here") == expected, task.kind
        if is_imputed or task.kind == "noisy_glm":
            errors = 1 if is_imputed else 10
            for there, here in zip(remote["coefficients"], local["coefficients"], strict=True):
                assert there["estimate"] == pytest.approx(here["estimate"], abs=errors * here["std_error"])


def test_a_dask_cluster_that_loses_a_worker_mid_round_gives_the_local_result(dask):
    cluster, _, processes = dask
    options = {"family": "binomial", "rounds": 15}
    job = cluster.launch(FORMULA, sites=("dask",), **options)
    until(lambda: cluster.session.peek(job)[0].stage not in ("starting", "agreeing on levels", "round 1"))
    psutil.Process(processes[1].pid).suspend()  # So that it holds a task or a result when it dies.
    time.sleep(1)
    assert cluster.session.peek(job)[0].stage.startswith("round")
    processes[1].kill()
    result, local = cluster.result(job), cluster.fit(FORMULA, sites=("here",), **options)
    assert result["coefficients"] == local["coefficients"]
    assert result["deviance"] == local["deviance"]


def test_a_site_finds_its_scheduler_again(tmp_path):
    def start(port):
        flags = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        lines = command("dask", "scheduler", "--port", port, *flags), command("dask", "worker", address, *flags)
        return [subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL) for line in lines]

    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"tcp://127.0.0.1:{(port := free.getsockname()[1])}"
    processes = start(port)
    try:
        Client(address, timeout=60, set_as_default=False).close()
        executor = DaskExecutor(address)
        assert list(executor.map(abs, [-1])) == [1]
        for process in processes:
            process.terminate()
            process.wait()
        with pytest.raises(Refusal, match="workers-away"):
            list(executor.map(abs, [-1]))
        until(lambda: executor._client.status == "closed")
        processes = start(port)
        Client(address, timeout=60, set_as_default=False).close()
        assert list(executor.map(abs, [-2])) == [2]
    finally:
        for process in processes:
            process.terminate()
            process.wait()
