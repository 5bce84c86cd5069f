"""Have a release's programs write its folder in tests/data/released. The keys belong to no real federation."""

import argparse
import json
import shutil
import signal
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from smr_common.identity.membership import Role
from tests.harness.cluster import AGGREGATOR, until
from tests.harness.released import COMMITS, Release, ReleasedCluster

POOL = ("east", "south", "west")
_NOISE = ("--epsilon", "1", "--bounds", "x=-4:4,time=0:400")
# The command line of each kind of job that reads rows exactly. scale() has a job of moments run first.
EXACT_JOBS = {
    "glm": ("fit", "y ~ scale(x) + arm", "--family", "binomial"),
    "clustered": ("fit", "y ~ x", "--family", "binomial", "--cluster", "ward"),
    "negative_binomial": ("fit", "visits ~ x", "--family", "negative-binomial"),
    "mixed": ("fit", "y ~ x + (1 | ward)", "--family", "binomial"),
    "cox": ("fit", "Surv(time, y) ~ x + arm"),
    "survival": ("survival", "Surv(time, y) ~ arm"),
    "describe": ("describe", "x", "visits", "grade", "--by", "arm"),
}
NOISY_JOBS = {
    "noisy_glm": ("fit", "time ~ x", *_NOISE),
    "private_describe": ("describe", "time", "arm", *_NOISE),
}


def write_rows(folder: Path, rows: int, seed: int) -> Path:
    """Small enough for blurred curves and withheld counts, which are what a later release may correct."""
    rng = np.random.default_rng(seed)
    x, ward = rng.normal(size=rows).round(3), rng.integers(0, rows // 10, rows)
    mean = np.exp(0.3 * x + 0.4 * np.sin(ward))
    frame = pd.DataFrame(
        {
            "id": np.arange(rows),
            "x": x,
            "ward": ward,
            "arm": rng.choice(["control", "treated"], rows),
            "grade": ["rare", *rng.choice(["low", "high"], rows - 1)],
            "y": rng.binomial(1, mean / (1 + mean)),
            "time": rng.exponential(100 / mean).round(1) + 1,
            "visits": rng.negative_binomial(2, 2 / (2 + 2 * mean)),
        }
    )
    folder.mkdir(parents=True)
    frame.to_csv(folder / "rows.csv", index=False)
    return folder


def write_fixtures(root: Path, out: Path, version: str) -> None:
    """A site alone with a held job, a pool, a site with a budget, every kind of job, and an unused invite."""
    with ReleasedCluster(root, Release.unpack(root / "code", version)) as cluster:

        def server(*arguments: str | Path) -> str:
            return cluster.released("smr-server", *arguments, "--home", cluster.home)

        def newest(place: int = 0) -> str:
            return str(json.loads(server("jobs", "--json"))[place]["job"])

        def keep(name: str, job: str) -> None:
            (out / "jobs" / f"{name}.result.json").write_text(server("show", job, "--json"))
            server("export", job, "--out", out / "jobs" / f"{name}.transcript.json")

        def run(name: str, *arguments: str) -> None:
            server(*arguments)
            keep(name, newest())

        (out / "jobs").mkdir(parents=True)
        for seed, name in enumerate(("north", *POOL)):
            cluster.add_released_site(name, write_rows(out / "data" / name, 100 if name in POOL else 300, seed))
        budget = {"epsilon": 5, "delta": 1e-4}
        cluster.add_released_site("noisy", write_rows(out / "data" / "noisy", 1_500, 9), privacy_budget=budget)
        cluster.form_pool("trio", POOL)
        for kind, arguments in EXACT_JOBS.items():
            run(kind, *arguments, "--sites", "north,trio")
            if kind == "glm":
                keep("moments", newest(1))
                run("evaluate", "evaluate", newest())
        for kind, arguments in NOISY_JOBS.items():
            run(kind, *arguments, "--sites", "noisy,trio")
        run("columns", "columns")
        run("budget", "budget")
        held = server("fit", "y ~ x", "--where", "id > 0", "--sites", "north", "--detach", "--timeout", "3000000")
        until(lambda: held.strip() in cluster.released("smr-client", "pending", "--home", root / "north"))
        cluster.invite("unused", Role.SITE, out / "unused.invite")
        for name in (homes := ("north", "noisy", *POOL, AGGREGATOR)):
            cluster.stop(name, signal.SIGTERM)
    for name in homes:
        for database in (root / name).glob("*.db"):
            with closing(sqlite3.connect(database)) as connection:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        shutil.copytree(root / name, out / name, ignore=shutil.ignore_patterns("cache"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("version", choices=list(COMMITS)[1:])
    parser.add_argument("folder", type=Path, help="A new folder.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        write_fixtures(Path(root), arguments.folder.resolve(), arguments.version)


if __name__ == "__main__":
    main()
