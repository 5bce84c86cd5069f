"""A site's first fit on rows in PostgreSQL, against `pandas.read_sql`. Run `python -m benchmarks.database`."""

import argparse
import multiprocessing
import os
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
import sqlalchemy
import yaml
from adbc_driver_postgresql import dbapi

from benchmarks.measuring import (
    fresh_sites,
    in_turns,
    memory_mib,
    peak_anonymous_memory,
    report,
    scratch,
    seconds_of,
    timed_fit,
)
from tests.harness.postgres import PASSWORD, Postgres

QUERY = "SELECT * FROM visits"
_TABLE = """
CREATE UNLOGGED TABLE visits AS
SELECT n::bigint AS id, (18 + 70 * random())::int AS age, 4 * random() AS dose, random() AS score,
       (40 + 80 * random())::numeric(5, 2) AS weight, DATE '2020-01-01' + n % 1500 AS admitted,
       (ARRAY['control', 'low', 'high'])[1 + n % 3] AS arm, random() < 0.3 AS event
FROM generate_series(1, {rows}) AS n
"""


def at_a_site(root: Path, url: str, rows: int) -> tuple[float, ...]:
    """Return the seconds of a first fit, the daemon's two peaks of memory, and the seconds of a refresh."""
    (root / "a").mkdir(exist_ok=True)
    with fresh_sites(root, [root / "a"]) as cluster:
        data = cluster.root / "a-data"
        (data / "password").write_text(PASSWORD)
        settings = {"database": {"url": url, "query": QUERY, "password_file": "password"}}
        (data / "dataset.yaml").write_text(yaml.safe_dump(settings))
        with peak_anonymous_memory(cluster) as peaks:
            seconds, result = timed_fit(cluster, "event ~ age + dose + score + weight + arm")
        resident = memory_mib(cluster.processes["a"].pid, "VmHWM")
        refresh = seconds_of(lambda: cluster.client("a", "refresh", "--data", data).check_returncode())
    assert result["rows"] == rows
    return seconds, peaks["a"], resident, refresh


def _read_sql(url: str, driver: str) -> tuple[float, ...]:
    os.environ["PGPASSWORD"] = PASSWORD
    engine = sqlalchemy.create_engine(url.replace("postgresql", "postgresql+psycopg"))
    with dbapi.connect(url) if driver == "ADBC" else engine.connect() as connection:
        return seconds_of(lambda: pd.read_sql(QUERY, connection)), memory_mib(os.getpid(), "VmHWM")


def in_pandas(url: str, driver: str) -> tuple[float, ...]:
    """Return the seconds and the peak of memory, in a process of its own. Importing does not count."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_read_sql, url, driver).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=lambda text: int(float(text)), default=10**7)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with scratch(options.rows * 4e-7) as root, Postgres() as server:
        server.execute(_TABLE.format(rows=options.rows))
        server.execute("VACUUM ANALYZE visits")  # Or whoever reads first would pay for the hint bits.
        peers = [partial(in_pandas, server.url, driver) for driver in ("psycopg", "ADBC")]
        runs = in_turns(options.repeats, partial(at_a_site, root, server.url, options.rows), *peers)
    for name, own in zip(("smr", "psycopg", "ADBC"), runs, strict=True):
        report(f"Each run of {name}", ", ".join(f"{run[0]:.1f} s" for run in own))
    ours, usual, arrow = ([statistics.median(each) for each in zip(*own, strict=True)] for own in runs)
    report("pandas.read_sql through SQLAlchemy and psycopg", f"{usual[0]:.1f} s, {usual[1]:,.0f} MiB")
    report("pandas.read_sql through ADBC", f"{arrow[0]:.1f} s, {arrow[1]:,.0f} MiB")
    for name, seconds in (("A first fit, with its snapshot", ours[0]), ("smr-client refresh", ours[3])):
        ratio = seconds / usual[0]
        report(name, f"{seconds:.1f} s, {ratio:.2f} times psycopg, {seconds / arrow[0]:.2f} times ADBC", ratio, 0.5)
    for name, at in (("anonymous memory", 1), ("resident memory, with mapped files", 2)):
        peak = max(run[at] for run in runs[0])
        report(f"The site's peak of {name}", f"{peak:,.0f} MiB", peak, 1_024)


if __name__ == "__main__":
    main()
