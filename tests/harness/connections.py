"""Connect to a loopback aggregator of our own from several threads, a fixed number of times."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from smr_common.errors import SmrError
from tests.harness.cluster import AGGREGATOR, Cluster


@dataclass(frozen=True)
class Tally:
    succeeded: int
    failures: list[str]  # The run ends at the first, but other threads may add theirs.
    renewals: int


def connect_at_once(root: Path, connections: int, threads: int, certificate_seconds: float) -> Tally:
    """Each connection is a new channel and one call, with no second try."""
    failures: list[str] = []
    with Cluster(root, certificate_days=certificate_seconds / 86_400) as cluster:
        member = cluster.session.member

        def connect(_: int) -> bool:
            if failures:
                return False
            try:
                with member.channel() as channel:
                    return member.greet(channel).name == member.identity.name
            except SmrError as error:
                failures.append(f"{error} The aggregator's exit status: {cluster.processes[AGGREGATOR].poll()}.")
                return False

        with ThreadPoolExecutor(threads) as pool:
            succeeded = sum(pool.map(connect, range(connections)))
        renewals = sum(event["event"] == "certificate-renewed" for event in cluster.events(AGGREGATOR))
    return Tally(succeeded, failures, renewals)
