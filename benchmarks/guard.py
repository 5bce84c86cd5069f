"""What the ledger of expressions and the rule on crossings cost honest work.

python -m benchmarks.guard holds    how many honest jobs wait
python -m benchmarks.guard cost     time and memory at a large site
python -m benchmarks.guard restart  the first tailored job after a restart, through the real service
"""

import argparse
import secrets
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from benchmarks.honest_jobs import STUDIES, generate, load
from benchmarks.measuring import in_turns, report, scratch, timed_fit
from smr_client.cache.store import Cache
from smr_client.continuity.checkpoint import CheckedState
from smr_client.disclosure.expression_ledger import ExpressionLedger, exposure
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.probing import holds_for
from smr_client.disclosure.releases import ConsentRelease, Release
from smr_client.disclosure.state import open_state
from smr_client.enrolment import load_site
from smr_client.executors import LocalThreads, prepare_process
from smr_client.guard.review import Findings
from smr_client.party import Party
from smr_client.pipeline import Pipeline
from smr_client.work.guard import Guard
from smr_client.work.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job, Task
from smr_common.protocol.messages import PROPOSAL_STEP, Propose
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.jobs import SignedJob, sign_job
from smr_common.runtime.database import Database
from tests.harness.cluster import Cluster, command, until
from tests.harness.in_process import Site, run_job

_FIRST = 50
_LARGE = "survival/rotterdam"
Result = TypeVar("Result")


class GuardedSite:
    """A site's files, rules and ledger of expressions, without the network."""

    def __init__(self, home: Path, frame: pd.DataFrame, state: Database | None = None) -> None:
        (home / "data").mkdir()
        frame.to_parquet(home / "data/rows.parquet")
        self.dataset = Dataset(
            home / "data", Cache(home / "cache", 2**62, LocalThreads(), memory=2**32), LocalThreads()
        )
        self.state, self.policy = state or open_state(home), Policy()
        self.ledger, self._key = ExpressionLedger(self.state), Ed25519PrivateKey.generate()

    def review(self, formula: str, **options: Any) -> tuple[SignedJob, Findings]:
        """Raise `SmrError` if another rule refuses the job."""
        job = self.sign(make_fit(formula, **options))
        pipeline = Pipeline(job.job.task, self.table(), Party("site"))
        return job, self.guard(job, partial(pipeline.compute, PROPOSAL_STEP, Propose(1), self.policy.rules))

    def guard(self, job: SignedJob, compute: Callable[[], Release] = lambda: ConsentRelease(())) -> Findings:
        return Guard.of(job, self.table(), Party("site"), self.ledger).beside(compute, Propose(1), self.policy)[1]

    def sign(self, fit: Fit) -> SignedJob:
        return sign_job(Job(secrets.token_bytes(16), "ada", ("site",), 60, fit), self._key)

    def table(self) -> FolderTable:
        return FolderTable(self.dataset, self.dataset.snapshot(), "job")

    def fit(self, task: Task) -> None:
        """Run every round, with no guard and no network."""
        site = Site("site", task, (), self.policy.rules)
        site.pipeline = Pipeline(task, self.table(), Party("site"))
        run_job(task, [site])


def run_sequence(name: str, rows: int, jobs: int, seed: int, approve: bool) -> Counter[str]:
    pooled, counts = load(name), Counter[str]()
    with tempfile.TemporaryDirectory() as home:
        site = GuardedSite(Path(home), pooled.sample(rows, random_state=seed))
        for formula, options in islice(generate(STUDIES[name], pooled, seed), 20 * jobs):
            try:
                job, findings = site.review(formula, **options)
            except SmrError:
                counts["refused"] += 1
                continue
            reasons = [hold.reason for hold in holds_for(findings, site.policy)]
            counts.update(["jobs", *reasons, *["held"] * bool(reasons), *["exposing"] * bool(len(findings.exposed))])
            if counts["jobs"] <= _FIRST:
                counts.update(["first", *["first held"] * bool(reasons)])
            if approve or not reasons:
                site.ledger.enter(job, "", findings)
            if counts["jobs"] == jobs:
                break
        counts["exposed"] = exposure(site.state).people
    return counts


def holds(arguments: argparse.Namespace) -> None:
    columns = ["Rows", "Jobs", "Held", "Singles out", "Lone cells", "Leave a row alone", f"Held of the first {_FIRST}"]
    print(f"| {' | '.join(columns)} | Rows exposed | Refused by other rules |\n{'| --- ' * (len(columns) + 2)}|")
    for rows in arguments.rows:
        runs = (run_sequence(name, rows, arguments.jobs, arguments.seed, not arguments.deny) for name in STUDIES)
        counts = sum(runs, Counter[str]())
        shares = [counts[key] / counts["jobs"] for key in ("held", "singles-out", "lone-cells", "exposing")]
        shares += [counts["first held"] / counts["first"], counts["exposed"] / rows / len(STUDIES)]
        cells = [f"{rows:,}", f"{counts['jobs']:,}", *(f"{share:.2%}" for share in shares), str(counts["refused"])]
        print(f"| {' | '.join(cells)} |", flush=True)


def _seconds(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def cost(arguments: argparse.Namespace) -> None:
    """Rows are drawn with replacement from one data set. Times are the processor's, so other load matters less."""
    study, pooled = STUDIES[_LARGE], load(_LARGE)
    jobs = (make_fit(formula, **options) for formula, options in generate(study, pooled, 1))
    with tempfile.TemporaryDirectory() as home:
        site = GuardedSite(Path(home), pooled.sample(arguments.rows, replace=True, random_state=1))
        for count, job in enumerate(map(site.sign, islice(jobs, arguments.earlier)), 1):
            site.ledger.enter(job, "", site.guard(job))
            if count in (arguments.earlier // 2, arguments.earlier):
                print(f"After {count} jobs the guard keeps {site.ledger.spans.size() / 1e6:.0f} MB.", flush=True)
        plain = [make_fit(f"{y} ~ age + nodes + pgr + size + meno + chemo", family="binomial") for y in study.responses]
        site.fit(plain[0])
        for name, fits in (("plain", plain), ("generated", islice(jobs, arguments.jobs))):
            times = []
            for job in map(site.sign, fits):
                guarding, findings = _seconds(partial(site.guard, job))
                with suppress(SmrError):
                    times.append((guarding, _seconds(partial(site.fit, job.job.task))[0]))
                    site.ledger.enter(job, "", findings)
            guard, fit = np.array(times).T
            print(
                f"{len(times)} {name} fits: {fit.mean():.2f} s each, and the guard {guard.mean():.3f} s. It adds "
                f"{guard.sum() / fit.sum():.0%} in all, {np.median(guard / fit):.0%} at the median, "
                f"and {(guard / fit).max():.0%} at most."
            )
        site.ledger = ExpressionLedger(site.state)
        print(
            f"After a restart, the first review takes {_seconds(partial(site.guard, site.sign(next(jobs))))[0]:.1f} s."
        )


def restart(arguments: argparse.Namespace) -> None:
    """The earlier jobs are reviewed and entered before the daemon first starts, which saves fitting each."""
    study, pooled = STUDIES[_LARGE], load(_LARGE)
    jobs = (make_fit(formula, **options) for formula, options in generate(study, pooled, 1))
    plain = "death ~ age + nodes + pgr + size + meno + chemo"
    cutoffs = iter(range(41, 80, 2))
    with scratch(1) as root, Cluster(root) as cluster:
        home = cluster.enrol("site")
        with closing(CheckedState(load_site(home)).state) as state:
            site = GuardedSite(home, pooled.sample(arguments.rows, replace=True, random_state=1), state)
            for job in map(site.sign, islice(jobs, arguments.earlier)):
                site.ledger.enter(job, "", site.guard(job))
        cluster.commands["site"] = command("smr-client", "--home", home, "--data", home / "data")

        def start() -> None:
            reads = cluster.log("site").count('"files-read"') if cluster.processes.get("site") else 0
            if reads:
                cluster.stop("site")
                until(lambda: not any(each.online for each in cluster.session.sites()))
            if arguments.forget:
                shutil.rmtree(home / "cache/derived", ignore_errors=True)
            cluster.start("site")
            cluster.wait_online()
            until(lambda: cluster.log("site").count('"files-read"') > reads)

        def tailored() -> float:
            start()
            return timed_fit(cluster, plain.replace("age", f"I(age > {next(cutoffs)})"), "--timeout", "100")[0]

        start()
        timed_fit(cluster, plain)
        firsts, plains = map(median, in_turns(arguments.repeats, tailored, lambda: timed_fit(cluster, plain)[0]))
    found = f"{firsts:.2f} s; a plain fit at the running site {plains:.2f} s; {firsts / plains:.2f} times"
    report(f"The first tailored job after a restart and {arguments.earlier} jobs", found, firsts / plains, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    counting = commands.add_parser("holds")
    counting.add_argument("--rows", type=int, nargs="+", default=[150, 500, 2_500])
    counting.add_argument("--jobs", type=int, default=500, help="In sequence at each site.")
    counting.add_argument("--seed", type=int, default=1)
    counting.add_argument(
        "--deny", action="store_true", help="The operator denies each held job, and does not approve."
    )
    counting.set_defaults(run=holds)
    timing = commands.add_parser("cost")
    timing.add_argument("--rows", type=int, default=10**6)
    timing.add_argument("--earlier", type=int, default=200, help="Jobs in the ledger.")
    timing.add_argument("--jobs", type=int, default=20, help="Jobs to time.")
    timing.set_defaults(run=cost)
    restarting = commands.add_parser("restart")
    restarting.add_argument("--rows", type=int, default=10**6)
    restarting.add_argument("--earlier", type=int, default=200, help="Jobs in the ledger.")
    restarting.add_argument("--repeats", type=int, default=4, choices=range(1, 21), metavar="N")
    restarting.add_argument("--forget", action="store_true", help="Lose the stored spans, as a change of files does.")
    restarting.set_defaults(run=restart)
    arguments = parser.parse_args()
    prepare_process()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
