"""Pools through the real service: their time beside the same sites alone, and how their traffic grows."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measuring import in_turns, processor_seconds, report, scratch, seconds_of
from tests.harness.cluster import Cluster
from tests.harness.generators import logistic_table, main_effects
from tests.harness.proxy import Proxy


@contextmanager
def _federation(
    root: Path, sites: int, rows: int, *, pooled: bool, counted: bool = False
) -> Iterator[tuple[Cluster, Proxy]]:
    with tempfile.TemporaryDirectory(dir=root) as home, Cluster(Path(home)) as cluster, Proxy(cluster.port) as proxy:
        names = [f"s{number}" for number in range(sites)]
        for number, name in enumerate(names):
            (folder := Path(home) / f"{name}-data").mkdir()
            pq.write_table(pa.table(logistic_table(rows, np.random.default_rng(number))), folder / "data.parquet")
            cluster.add_site(name, folder, proxy=proxy.url if counted else "direct")
        cluster.wait_online(600)
        if pooled:
            cluster.form_pool("pool", names)
        _fit(cluster)
        yield cluster, proxy


def _fit(cluster: Cluster) -> dict[str, Any]:
    return cluster.fit(main_effects(7), family="binomial")


def time_taken(root: Path, sites: int, rows: int, repeats: int) -> None:
    with (
        _federation(root, sites, rows, pooled=False) as (alone, _),
        _federation(root, sites, rows, pooled=True) as (pool, _),
    ):
        timed = (partial(seconds_of, partial(_fit, cluster)) for cluster in (alone, pool))
        before = [processor_seconds(cluster) for cluster in (alone, pool)]
        first, second = map(median, in_turns(repeats, *timed))
        used = [(processor_seconds(each) - start) / repeats for each, start in zip((alone, pool), before, strict=True)]
        rounds = [_fit(cluster)["rounds"] for cluster in (alone, pool)]
    found = f"alone {first:.2f} s, {rounds[0]} rounds; as a pool {second:.2f} s, {rounds[1]} rounds"
    report(f"{sites} sites of {rows:,} rows", f"{found}; {second / first:.2f} times", second / first, 1.5)
    report("  Processor time", f"alone {used[0]:.2f} s; as a pool {used[1]:.2f} s")


def traffic(root: Path) -> None:
    """All bytes between the sites and the aggregator, both ways and with TLS."""
    passed = []
    for sites in (5, 50):
        with _federation(root, sites, 500, pooled=True, counted=True) as (cluster, proxy):
            proxy.passed.clear()
            rounds = _fit(cluster)["rounds"]
            passed.append(sum([*proxy.passed.values()]))
        report(f"A pool of {sites}", f"{passed[-1] / 1e6:.2f} MB in {rounds} rounds")
    report("Fifty against five", f"{passed[1] / passed[0]:.1f} times", passed[1] / passed[0], 25)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["time", "traffic"])
    parser.add_argument("--sites", type=int, default=24)
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 10_000], help="at each site")
    parser.add_argument("--repeats", type=int, default=6)
    given = parser.parse_args()
    with scratch(1) as root:
        if given.part == "traffic":
            traffic(root)
        for rows in given.rows if given.part == "time" else ():
            time_taken(root, given.sites, rows, given.repeats)


if __name__ == "__main__":
    main()
