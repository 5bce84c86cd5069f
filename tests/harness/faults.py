"""Kill processes and cut connections at seeded moments while jobs run. No job may be lost or changed."""

import argparse
import json
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import count, cycle
from pathlib import Path

import yaml

from smr_client.disclosure import study_decisions
from smr_client.disclosure.state import open_state
from smr_client.enrolment import load_site
from smr_client.operator_tools.studies import announce, refresh
from smr_client.operator_tools.study_review import review_study
from smr_common.protocol.job import Task
from smr_common.protocol.options import make_fit
from tests.harness.cluster import AGGREGATOR, Cluster, until
from tests.harness.every_kind import FORMULA, essence, every_kind, without_ids, write_study
from tests.harness.proxy import Proxy

ALONE, POOL = ("a", "b"), ("c", "d", "e")
SITES = (*ALONE, *POOL)
# smr adds the split by sign, and the grid many merges. Only sites alone have blocks.
_BLOCKED = (
    make_fit(FORMULA, family="binomial", method="smr", rounds=6),
    make_fit(FORMULA, family="binomial", link="probit", partition="equal-depth", splits=5, rounds=6),
)
_ANALYSES = {
    "table": {"describe": ["x1", "dose"]},
    "chance": {"fit": FORMULA, "family": "binomial"},
    "check": {"evaluate": "chance"},
    "risk": {"fit": "Surv(time, y) ~ x1 + dose", "impute": 3, "baseline": [1]},
}


@dataclass
class Outcome:
    faults: Counter[str] = field(default_factory=Counter)
    jobs: int = 0
    studies: int = 0
    changed: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Run:
    """A job or a study that has been launched."""

    is_open: Callable[[], bool]
    essence: Callable[[], object]  # Waits for the end.
    jobs: int = 1


def run_faults(root: Path, faults: int, seed: int) -> Outcome:
    """Each fault strikes while a job is open. Results must equal the undisturbed ones to the last bit."""
    rng, outcome = random.Random(seed), Outcome()
    with Cluster(root) as cluster, Proxy(cluster.port) as proxy:
        for number, site in enumerate(SITES):
            folder = write_study(root / f"{site}-data", 20_000 if site in ALONE else 500, 10 * seed + number)
            cluster.add_site(site, folder, proxy=proxy.url, max_jobs_per_day=10_000)
        cluster.form_pool("pool", POOL)
        launchers = [partial(_study, cluster, count()), *(partial(_job, cluster, task, ALONE) for task in _BLOCKED)]
        launchers += [partial(_job, cluster, task, SITES) for task in every_kind(cluster)]
        expected: dict[int, tuple[object, float]] = {}
        victims, listed = list[str](), len(cluster.session.jobs(10_000))
        for which in cycle(range(len(launchers))):
            if outcome.faults.total() >= faults:
                break
            if which not in expected:
                run, started = launchers[which](), time.monotonic()
                expected[which], listed = (run.essence(), time.monotonic() - started), listed + run.jobs
            run, (result, seconds) = launchers[which](), expected[which]
            for _ in range(2):
                time.sleep(rng.uniform(0, seconds / 2))
                cluster.wait_online()  # The last fault's victim.
                if outcome.faults.total() < faults and run.is_open():
                    victims = victims or rng.sample([AGGREGATOR, "cut", rng.choice(ALONE), rng.choice(POOL)], 4)
                    outcome.faults[_strike(cluster, proxy, victims.pop())] += 1
            if run.essence() != result:
                outcome.changed.append(f"run {which} of the list, after {outcome.jobs} jobs")
            outcome.jobs, outcome.studies, listed = (
                outcome.jobs + run.jobs,
                outcome.studies + (not which),
                listed + run.jobs,
            )
        if len(until(lambda: cluster.session.jobs(10_000))) != listed:
            outcome.changed.append("the list of jobs")
        outcome.changed += [f"the audit log of {s}" for s in SITES if cluster.client(s, "audit", "--verify").returncode]
    return outcome


def _job(cluster: Cluster, task: Task, sites: tuple[str, ...]) -> _Run:
    job = cluster.launch_task(task, sites)
    return _Run(
        lambda: until(lambda: [cluster.session.peek(job)[2]])[0] is None, lambda: essence(task, cluster.result(job))
    )


def _study(cluster: Cluster, numbers: Iterator[int]) -> _Run:
    """A study that has run gives its stored results, so each is a new one."""
    name = f"study{next(numbers)}"
    variables = {column: {"kind": "number"} for column in ("y", "x1", "x2", "x3", "dose", "time")}
    plan = {"version": 1, "name": name, "variables": variables, "analyses": _ANALYSES}
    (path := cluster.root / "plan.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
    cluster.wait_online()
    code = json.loads(cluster.server("study", "propose", path, "--json").stdout)["code"]
    for site in SITES:
        member = load_site(cluster.root / site)
        with closing(open_state(cluster.root / site)) as state:
            refresh(member, state, print)
            review_study(member, state, name, cluster.root / f"{site}-data")
            announce(member, study_decisions.approve(state, name, code), print)
    running = ThreadPoolExecutor(1).submit(cluster.server, "study", "run", name, "--json", "--timeout", 600)

    def results() -> object:
        analyses = json.loads(running.result().stdout)["analyses"]
        assert analyses["check"]["result"].pop("fit") == analyses["chance"]["result"]["job"]
        return [without_ids(each["result"]) for each in analyses.values()]

    return _Run(lambda: not running.done(), results, len(_ANALYSES))


def _strike(cluster: Cluster, proxy: Proxy, kind: str) -> str:
    if kind == "cut":
        proxy.cut()
        return "connections cut"
    cluster.stop(kind)
    cluster.start(kind)
    return "aggregator killed" if kind == AGGREGATOR else "site killed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        outcome = run_faults(Path(root), arguments.faults, arguments.seed)
    print(f"{dict(outcome.faults)} in {outcome.jobs} jobs, with {outcome.studies} studies")
    print(f"Lost or changed: {outcome.changed or 'nothing'}")
    return int(bool(outcome.changed))


if __name__ == "__main__":
    sys.exit(main())
