"""Kill processes and cut connections at seeded moments while jobs run. No job may be lost or changed."""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from smr_common.protocol.options import make_fit
from tests.harness.cluster import AGGREGATOR, Cluster, until
from tests.harness.every_kind import FORMULA, essence, every_kind, write_study
from tests.harness.proxy import Proxy

ALONE, POOL = ("a", "b"), ("c", "d", "e")
SITES = (*ALONE, *POOL)
# smr adds the split by sign, and the grid many merges. Only sites alone have blocks.
_BLOCKED = (
    make_fit(FORMULA, family="binomial", method="smr", rounds=6),
    make_fit(FORMULA, family="binomial", link="probit", partition="equal-depth", splits=5, rounds=6),
)


@dataclass
class Outcome:
    faults: Counter[str] = field(default_factory=Counter)
    jobs: int = 0
    changed: list[str] = field(default_factory=list)


def run_faults(root: Path, faults: int, seed: int) -> Outcome:
    """Each fault strikes while a job is open. Results must equal the undisturbed ones to the last bit."""
    rng, outcome = random.Random(seed), Outcome()
    with Cluster(root) as cluster, Proxy(cluster.port) as proxy:
        for number, site in enumerate(SITES):
            folder = write_study(root / f"{site}-data", 20_000 if site in ALONE else 500, 10 * seed + number)
            cluster.add_site(site, folder, proxy=proxy.url, max_jobs_per_day=10_000)
        cluster.form_pool("pool", POOL)
        jobs = [(task, ALONE) for task in _BLOCKED] + [(task, SITES) for task in every_kind(cluster)]
        expected: dict[int, tuple[object, float]] = {}
        victims: list[str] = []
        while outcome.faults.total() < faults:
            task, sites = jobs[which := outcome.jobs % len(jobs)]
            if which not in expected:
                started = time.monotonic()
                undisturbed = essence(task, cluster.result(cluster.launch_task(task, sites)))
                expected[which] = undisturbed, time.monotonic() - started
            job, (result, seconds) = cluster.launch_task(task, sites), expected[which]
            for _ in range(2):
                time.sleep(rng.uniform(0, seconds / 2))
                if outcome.faults.total() < faults and _is_under_way(cluster, job):
                    victims = victims or rng.sample([AGGREGATOR, "cut", rng.choice(ALONE), rng.choice(POOL)], 4)
                    outcome.faults[_strike(cluster, proxy, victims.pop())] += 1
            if essence(task, cluster.result(job)) != result:
                outcome.changed.append(f"{job} ({task.kind})")
            outcome.jobs += 1
        if len(cluster.session.jobs(10_000)) != 1 + outcome.jobs + len(expected):
            outcome.changed.append("the list of jobs")
        outcome.changed += [f"the audit log of {s}" for s in SITES if cluster.client(s, "audit", "--verify").returncode]
    return outcome


def _is_under_way(cluster: Cluster, job: str) -> bool:
    """Wait until the last fault's victim is back, and say whether the job is still open."""
    cluster.wait_online()
    return until(lambda: [cluster.session.peek(job)[2]])[0] is None


def _strike(cluster: Cluster, proxy: Proxy, kind: str) -> str:
    if kind == "cut":
        proxy.cut()
        return "connections cut"
    cluster.stop(kind)
    cluster.start(kind)
    return "aggregator killed" if kind == AGGREGATOR else "site killed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        outcome = run_faults(Path(root), arguments.faults, arguments.seed)
    print(f"{dict(outcome.faults)} in {outcome.jobs} jobs; lost or changed: {outcome.changed or 'nothing'}")
    return int(bool(outcome.changed))


if __name__ == "__main__":
    sys.exit(main())
