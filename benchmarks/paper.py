"""A paper of twelve analyses at four sites: `study run` against the same jobs launched one by one."""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from benchmarks.measuring import in_turns, report, scratch, seconds_of
from tests.harness.cluster import Argument, Cluster, until

SITES = ("a", "b", "c", "d")
_TERMS = "arm + age + sex + bmi"
ANALYSES: dict[str, dict[str, Any]] = {
    "baseline": {"describe": ["age", "sex", "bmi"], "by": "arm"},
    "curves": {"survival": "Surv(days, died) ~ arm"},
    "crude": {"fit": "died ~ arm", "family": "binomial"},
    "adjusted": {"fit": f"died ~ {_TERMS}", "family": "binomial"},
    "calibration": {"evaluate": "adjusted"},
    "by_sex": {"fit": "died ~ arm * sex", "family": "binomial"},
    "hazard": {"fit": f"Surv(days, died) ~ {_TERMS}", "family": "cox"},
    "older": {"fit": "Surv(days, died) ~ arm", "family": "cox", "where": "age >= 65"},
    "visits": {"fit": f"visits ~ {_TERMS}", "family": "poisson", "robust": "HC1"},
    "pressure": {"fit": f"pressure ~ {_TERMS}"},
    "propensity": {"fit": "arm ~ age + sex + bmi", "family": "binomial"},
    "weighted": {"fit": "pressure ~ arm", "weights": '1 / fitted("propensity")', "robust": "HC0"},
}
_LEVELS = {"arm": ["control", "treated"], "sex": ["female", "male"]}


def _rows(count: int, rng: np.random.Generator) -> dict[str, Any]:
    age, bmi, treated = rng.normal(62, 11, count), rng.normal(27, 4, count), rng.integers(2, size=count)
    risk = 0.03 * (age - 62) - 0.4 * treated
    days = rng.exponential(900 * np.exp(-risk))
    return {
        "arm": np.array(_LEVELS["arm"])[treated],
        "sex": rng.choice(_LEVELS["sex"], count),
        "age": age.round(1),
        "bmi": bmi.round(1),
        "days": np.ceil(np.minimum(days, 730)),
        "died": (days < 730).astype(int),
        "visits": rng.poisson(np.exp(1 + risk)),
        "pressure": 130 + 10 * risk + rng.normal(0, 12, count),
    }


def _printed(cluster: Cluster, *arguments: Argument) -> Any:
    done = cluster.server(*arguments, "--json")
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def _one_by_one(cluster: Cluster, folders: list[Path]) -> float:
    jobs: dict[str, str] = {}

    def run_all() -> None:
        for name, analysis in ANALYSES.items():
            (verb, subject), *options = analysis.items()
            words = subject if isinstance(subject, list) else [jobs.get(subject, subject)]
            flags = (f"--{flag}={value.replace('propensity', jobs.get('propensity', ''))}" for flag, value in options)
            jobs[name] = _printed(cluster, verb, *words, *flags)["job"]

    return seconds_of(run_all)


def _as_study(reviews: list[float], cluster: Cluster, folders: list[Path]) -> float:
    variables: dict[str, Any] = {name: {"kind": "number"} for name in _rows(1, np.random.default_rng())}
    variables |= {name: {"kind": "factor", "levels": levels} for name, levels in _LEVELS.items()}
    plan = {"version": 1, "name": "paper", "variables": variables, "analyses": ANALYSES}
    (path := cluster.root / "plan.yaml").write_text(yaml.safe_dump(plan, sort_keys=False))
    code = _printed(cluster, "study", "propose", path)["code"]
    for folder in folders:
        reviews.append(seconds_of(partial(cluster.client, folder.name, "study", "review", "paper", "--data", folder)))
        cluster.client(folder.name, "study", "approve", "paper", "--code", code)
    return seconds_of(partial(_printed, cluster, "study", "run", "paper", "--timeout", 600))


def _on_fresh_sites(root: Path, folders: list[Path], measure: Callable[[Cluster, list[Path]], float]) -> float:
    with tempfile.TemporaryDirectory(dir=root) as home, Cluster(Path(home)) as cluster:
        for folder in folders:
            cluster.add_site(folder.name, folder)
        cluster.wait_online()
        until(lambda: all('"files-read' in cluster.log(folder.name) for folder in folders))
        return measure(cluster, folders)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[2_000, 100_000], help="at each site")
    parser.add_argument("--repeats", type=int, default=4)
    arguments = parser.parse_args()
    with scratch(1) as root:
        for rows in arguments.rows:
            folders, reviews = [root / str(rows) / site for site in SITES], list[float]()
            for seed, folder in enumerate(folders):
                folder.mkdir(parents=True)
                pq.write_table(pa.table(_rows(rows, np.random.default_rng(seed))), folder / "rows.parquet")
            ways = (partial(_on_fresh_sites, root, folders, way) for way in (partial(_as_study, reviews), _one_by_one))
            study, single = map(median, in_turns(arguments.repeats, *ways))
            found = f"{study:.2f} s; one by one {single:.2f} s; {study / single:.2f} times"
            report(f"{rows:,} rows a site, as a study", found, study / single, 0.5)
            report("  A site's review", f"{median(reviews):.2f} s")


if __name__ == "__main__":
    main()
