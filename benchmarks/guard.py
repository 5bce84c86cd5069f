"""What the ledger of expressions and the rule on crossings cost honest work.

python -m benchmarks.guard holds    how many honest jobs wait
python -m benchmarks.guard cost     time and memory at a large site
"""

import argparse
import secrets
import tempfile
from collections import Counter
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from benchmarks.honest_jobs import STUDIES, generate, load
from smr_client.cache.store import Cache
from smr_client.disclosure.exposure import exposure
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.probing import holds_for
from smr_client.disclosure.state import open_state
from smr_client.executors import LocalThreads, prepare_process
from smr_client.guard.review import Findings
from smr_client.party import Party
from smr_client.pipeline.guard import Guard
from smr_client.pipeline.pipeline import Pipeline
from smr_client.pipeline.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.protocol.job import Job
from smr_common.protocol.messages import PROPOSAL_STEP, Propose
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.jobs import SignedJob, sign_job


class GuardedSite:
    """A site's files, rules and ledger of expressions, without the network."""

    def __init__(self, home: Path, frame: pd.DataFrame) -> None:
        (home / "data").mkdir()
        frame.to_parquet(home / "data/rows.parquet")
        self.dataset = Dataset(home / "data", Cache(home / "cache", 2**62, LocalThreads()), LocalThreads())
        self.state, self.policy = open_state(home), Policy()
        self.ledger, self._key = ExpressionLedger(self.state), Ed25519PrivateKey.generate()

    def review(self, formula: str, **options: Any) -> tuple[SignedJob, Findings]:
        """Raise `SmrError` if another rule refuses the job."""
        job = sign_job(Job(secrets.token_bytes(16), "ada", ("site",), 60, make_fit(formula, **options)), self._key)
        table, party = FolderTable(self.dataset, self.dataset.snapshot(), job.id), Party("site")
        compute = partial(Pipeline(job.job.task, table, party).compute, PROPOSAL_STEP, Propose(1), self.policy.rules)
        return job, Guard(job, table, 0, party, self.ledger).beside(compute, Propose(1), self.policy)[1]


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
            if approve or not reasons:
                site.ledger.enter(job, "", findings)
            if counts["jobs"] == jobs:
                break
        counts["exposed"] = exposure(site.state).people
    return counts


def holds(arguments: argparse.Namespace) -> None:
    print(
        "| Rows | Jobs | Held | Singles out | Lone cells | Leave a row alone | Rows exposed | Refused by other rules |"
    )
    print("| --- " * 8 + "|")
    for rows in arguments.rows:
        runs = [(name, seed) for name in STUDIES for seed in range(arguments.seed, arguments.seed + arguments.sites)]
        counts = sum((run_sequence(n, rows, arguments.jobs, s, not arguments.deny) for n, s in runs), Counter[str]())
        shares = [f"{counts[key] / counts['jobs']:.1%}" for key in ("held", "singles-out", "lone-cells", "exposing")]
        exposed = f"{counts['exposed'] / rows / len(runs):.1%}"
        print(f"| {rows:,} | {counts['jobs']:,} | {' | '.join(shares)} | {exposed} | {counts['refused']} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    counting = commands.add_parser("holds")
    counting.add_argument("--rows", type=int, nargs="+", default=[150, 500, 2_500])
    counting.add_argument("--jobs", type=int, default=100, help="In sequence at each site.")
    counting.add_argument("--sites", type=int, default=1, help="Samples of each data set.")
    counting.add_argument("--seed", type=int, default=1)
    counting.add_argument(
        "--deny", action="store_true", help="The operator denies each held job, and does not approve."
    )
    counting.set_defaults(run=holds)
    arguments = parser.parse_args()
    prepare_process()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
