import json
import subprocess

import numpy as np
import pandas as pd
import psutil
from distributed import Client

from harness.cluster import command, until
from harness.generators import logistic_table, main_effects


def test_a_dask_cluster_that_loses_a_worker_mid_round_gives_the_local_result(cluster, tmp_path):
    (tmp_path / "data").mkdir()
    for number in range(6):
        pd.DataFrame(logistic_table(15_000, np.random.default_rng(number), 3)).to_parquet(
            tmp_path / "data" / f"{number}.parquet"
        )
    shared = [
        "--scheduler-file",
        tmp_path / "scheduler.json",
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    lines = [command("dask", "scheduler", "--port", 0, *shared)]
    lines += [command("dask", "worker", "--nthreads", 1, "--no-nanny", "--name", name, *shared) for name in "ab"]
    processes = [
        subprocess.Popen(line, cwd=tmp_path, env=cluster.environment, stderr=subprocess.DEVNULL) for line in lines
    ]
    try:
        with Client(scheduler_file=tmp_path / "scheduler.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
            cluster.add_site("threads", tmp_path / "data")
            cluster.add_site("dask", tmp_path / "data", "--dask", address)
            options = {"family": "binomial", "rounds": 15}
            job = cluster.launch(main_effects(3), sites=("dask",), **options)
            until(lambda: cluster.session.peek(job)[0].stage not in ("starting", "agreeing on levels", "round 1"))
            victim = next(
                worker for worker, facts in client.scheduler_info()["workers"].items() if facts["name"] == "a"
            )
            psutil.Process(processes[1].pid).suspend()  # So that it surely holds a task when it dies.
            until(lambda: client.processing()[victim])
            assert cluster.session.peek(job)[0].stage.startswith("round")
            processes[1].kill()
            result, local = cluster.result(job), cluster.fit(main_effects(3), sites=("threads",), **options)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert result["coefficients"] == local["coefficients"]
    assert result["deviance"] == local["deviance"]
