"""The aggregator's memory: with a hundred site processes, and over two hundred jobs."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measuring import memory_mib, report, scratch, seconds_of
from tests.harness.cluster import AGGREGATOR, Cluster
from tests.harness.generators import logistic_table, main_effects

_SITE_ROWS = 5_000


def _add_sites(cluster: Cluster, count: int) -> None:
    for number in range(count):
        (folder := cluster.root / f"data-{number}").mkdir()
        pq.write_table(pa.table(logistic_table(_SITE_ROWS, np.random.default_rng(number))), folder / "data.parquet")
        cluster.add_site(f"site{number}", folder, max_jobs_per_day=10**6)
        if number % 4 == 3:
            cluster.wait_online()
    cluster.wait_online()


def many_sites(root: Path, count: int) -> None:
    with Cluster(root / "sites") as cluster:
        _add_sites(cluster, count)
        seconds = seconds_of(partial(cluster.fit, main_effects(7), family="binomial"))
        peak = memory_mib(cluster.processes[AGGREGATOR].pid, "VmHWM")
    report(f"{count} sites", f"a fit in {seconds:.1f} s; the aggregator's peak memory {peak:.0f} MiB", peak, 500)


def many_jobs(root: Path, count: int) -> None:
    with Cluster(root / "jobs") as cluster:
        _add_sites(cluster, 3)
        memory = []
        for _ in range(count):
            cluster.fit(main_effects(7), family="binomial")
            memory.append([memory_mib(cluster.processes[name].pid, "RssAnon") for name in (AGGREGATOR, "site0")])
    for name, series in zip(("The aggregator", "A site"), np.transpose(memory), strict=True):
        marks = ", ".join(f"{series[job - 1]:.1f}" for job in range(count // 4, count + 1, count // 4))
        report(f"{name} after each {count // 4} of {count} jobs", f"{marks} MiB of anonymous memory")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=200)
    arguments = parser.parse_args()
    with scratch(1) as root:
        many_jobs(root, arguments.jobs)
        many_sites(root, arguments.sites)


if __name__ == "__main__":
    main()
