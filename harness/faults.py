"""Kill processes and cut connections at seeded moments while fits run. No job may be lost or changed."""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness.cluster import AGGREGATOR, Cluster, until
from harness.generators import logistic_table, main_effects
from harness.proxy import Proxy

SITES = ("a", "b")
# Fixed rounds keep a job open for long enough; smr adds the split by sign, and the grid many merges.
JOBS: tuple[dict[str, Any], ...] = (
    {"family": "binomial", "rounds": 8},
    {"family": "binomial", "method": "smr", "rounds": 6},
    {"family": "binomial", "link": "probit", "partition": "equal-depth", "splits": 5, "rounds": 6},
)


@dataclass
class Outcome:
    faults: Counter[str] = field(default_factory=Counter)
    jobs: int = 0
    changed: list[str] = field(default_factory=list)


def _essence(result: dict[str, Any]) -> object:
    sites = [(site["rows"], site["representatives"], site["bytes_sent"]) for site in result["sites"]]
    return result["coefficients"], result["deviance"], result["rounds"], sites


def run_faults(root: Path, faults: int, seed: int) -> Outcome:
    """Each fault strikes while a job is open. Results must equal the undisturbed ones to the last bit."""
    rng, outcome, formula = random.Random(seed), Outcome(), main_effects(4)
    with Cluster(root) as cluster, Proxy(cluster.port) as proxy:
        for number, site in enumerate(SITES):
            (folder := root / f"{site}-data").mkdir()
            pq.write_table(
                pa.table(logistic_table(40_000, np.random.default_rng([seed, number]), 4)), folder / "part.parquet"
            )
            cluster.add_site(site, folder, proxy=proxy.url, max_jobs_per_day=10_000)
        expected = [_essence(cluster.fit(formula, **options)) for options in JOBS]
        kinds: list[str] = []
        while outcome.faults.total() < faults:
            which = outcome.jobs % len(JOBS)
            job = cluster.launch(formula, **JOBS[which])
            for stage in sorted(rng.sample(range(6), 2)):
                if outcome.faults.total() < faults and _reaches(cluster, job, stage):
                    time.sleep(rng.uniform(0, 0.02))
                    kinds = kinds or rng.sample([AGGREGATOR, *SITES, "cut"], len(SITES) + 2)
                    outcome.faults[_strike(cluster, proxy, kinds.pop())] += 1
            if _essence(cluster.result(job)) != expected[which]:
                outcome.changed.append(job)
            outcome.jobs += 1
        if len(cluster.session.jobs(10_000)) != outcome.jobs + len(JOBS):
            outcome.changed.append("the list of jobs")
        outcome.changed += [f"the audit log of {s}" for s in SITES if cluster.client(s, "audit", "--verify").returncode]
    return outcome


def _reaches(cluster: Cluster, job: str, stage: int) -> bool:
    """Wait until the job is at least at this round, and say whether it is still open."""

    def state() -> str | None:
        status, _, finished = cluster.session.peek(job)
        number = int(status.stage.split()[1]) if status.stage.startswith("round") else 0
        return "ended" if finished else "open" if number >= stage else None

    return until(state) == "open"


def _strike(cluster: Cluster, proxy: Proxy, kind: str) -> str:
    if kind == "cut":
        proxy.cut()
        return "connections cut"
    cluster.stop(kind)
    cluster.start(kind)
    return "aggregator killed" if kind == AGGREGATOR else "site killed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        outcome = run_faults(Path(root), arguments.faults, arguments.seed)
    print(f"{dict(outcome.faults)} in {outcome.jobs} jobs; lost or changed: {outcome.changed or 'nothing'}")
    return int(bool(outcome.changed))


if __name__ == "__main__":
    sys.exit(main())
