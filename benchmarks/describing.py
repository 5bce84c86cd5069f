"""`smr-server describe` of 8 columns at two sites, against pandas reading and describing the same files."""

import argparse
import json
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.measuring import Columns, fresh_sites, report, scratch, seconds_of, write_sites
from tests.harness.cluster import Cluster

NAMES = [f"x{number}" for number in range(8)]


def _columns(rows: int, rng: np.random.Generator) -> Columns:
    smooth = [rng.normal(size=rows), rng.uniform(size=rows), rng.lognormal(size=rows), rng.standard_t(4, rows)]
    tied = [rng.normal(55, 12, rows).round(1), rng.poisson(3, rows), rng.integers(1990, 2025, rows)]
    return dict(zip(NAMES, [*smooth, *tied, rng.integers(0, 2, rows)], strict=True))


def _with_pandas(folders: Sequence[Path], suffix: str) -> None:
    read = pd.read_parquet if suffix == "parquet" else pd.read_csv
    pd.concat([read(folder / f"data.{suffix}") for folder in folders], ignore_index=True).describe()


def _with_smr(cluster: Cluster, rows: int) -> None:
    done = cluster.server("describe", *NAMES, "--json")
    if done.returncode or json.loads(done.stdout)["rows"] != rows:
        raise SystemExit(done.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    with scratch(given.rows * 3e-7) as root:
        for suffix in ("parquet", "csv"):
            folders, first, later, peer = write_sites(root / "data", given.rows, _columns, suffix), [], [], []
            for _ in range(given.repeats):  # In turns, so that a slow spell of the machine hits both alike.
                with fresh_sites(root, folders) as cluster:
                    first.append(seconds_of(partial(_with_smr, cluster, given.rows)))
                    later.append(seconds_of(partial(_with_smr, cluster, given.rows)))
                peer.append(seconds_of(partial(_with_pandas, folders, suffix)))
            ratio = median(first) / median(peer)
            times = f"{median(first):.2f} s, and {median(later):.2f} s once parsed; pandas {median(peer):.2f} s"
            report(f"Describe, {given.rows:.0e} rows of {suffix}", f"{times}; {ratio:.2f} times pandas", ratio, 1.0)
            shutil.rmtree(root / "data")


if __name__ == "__main__":
    main()
