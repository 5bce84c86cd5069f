"""The same sites on their own and as one pool, through the real service."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measuring import report, scratch, seconds_of
from smr_client.disclosure import audit
from smr_client.disclosure.state import open_state
from tests.harness.cluster import Cluster
from tests.harness.generators import logistic_table, main_effects

FORMULA = main_effects(7)


def _measure(root: Path, members: int, rows: int, repeats: int, pooled: bool) -> tuple[float, int, int]:
    """Return the median seconds of a fit, its rounds, and all the bytes that one site sent for it."""
    with tempfile.TemporaryDirectory(dir=root) as home, Cluster(Path(home)) as cluster:
        names = [f"s{number}" for number in range(members)]
        for number, name in enumerate(names):
            (folder := Path(home) / f"{name}-data").mkdir()
            pq.write_table(pa.table(logistic_table(rows, np.random.default_rng(number))), folder / "data.parquet")
            cluster.add_site(name, folder)
        cluster.wait_online(600)
        if pooled:
            cluster.form_pool("pool", names)
        fit = partial(cluster.fit, FORMULA, family="binomial")
        result = fit()
        sent = [e for e in audit.entries(open_state(Path(home) / names[0]), result["job"]) if e.kind == "release"]
        return median(seconds_of(fit) for _ in range(repeats)), result["rounds"], sum(len(e.message) for e in sent)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, nargs="+", default=[12, 50])
    parser.add_argument("--rows", type=int, nargs="+", default=[500, 10_000], help="at each site")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    with scratch(1) as root:
        for members in arguments.members:
            for rows in arguments.rows:
                alone, pool = (_measure(root, members, rows, arguments.repeats, pooled) for pooled in (False, True))
                found = [
                    f"{seconds:.2f} s, {rounds} rounds, {sent / 1e3:.0f} kB a site"
                    for seconds, rounds, sent in (alone, pool)
                ]
                ratio = pool[0] / alone[0]
                text = f"alone {found[0]}; as a pool {found[1]}; {ratio:.1f} times"
                report(f"{members} sites of {rows:,} rows", text, ratio, 3 if members == 12 else None)


if __name__ == "__main__":
    main()
