"""What the benchmarks share: files of generated rows, timing, memory and the table of figures."""

import compileall
import json
import os
import platform
import shutil
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from threadpoolctl import threadpool_info

import smr_client
import smr_common
import smr_server
from smr_client.executors import core_count
from smr_common.arrays import Floats
from tests.harness.cluster import Cluster, until

SITES = ("a", "b")
CORES = len(os.sched_getaffinity(0))  # The peers get all, whatever SMR_THREADS gives each site.
_BATCH_ROWS = 10**6
_WARMED_BYTES = 2**31
Columns = Mapping[str, Any]
PeerFit = tuple[float, Floats]  # Its seconds, and its coefficients in our order.
Found = TypeVar("Found")


class CostedFit(NamedTuple):
    seconds: float
    processor_seconds: float  # Without the command's own.
    result: dict[str, Any]


@contextmanager
def scratch(gigabytes: float) -> Iterator[Path]:
    """A folder that is removed afterwards. TMPDIR chooses where."""
    free = shutil.disk_usage(tempfile.gettempdir()).free / 1e9
    if free < gigabytes:
        raise SystemExit(f"This needs {gigabytes:.0f} GB of disk, and {free:.0f} are free. Set TMPDIR elsewhere.")
    for package in (smr_client, smr_common, smr_server):  # As pip does when it installs them.
        compileall.compile_dir(package.__path__[0], quiet=1)
    kernels = {own.get("architecture") or own["internal_api"] for own in threadpool_info() if own["user_api"] == "blas"}
    memory = psutil.virtual_memory().total / 2**30
    machine = f"{CORES} cores ({platform.machine()}), {memory:.0f} GiB, BLAS for {', '.join(sorted(kernels))}"
    print(f"{machine}; {core_count()} thread(s) at each site", flush=True)
    with tempfile.TemporaryDirectory(prefix="smr-bench-") as root:
        yield Path(root)


def write_sites(root: Path, rows: int, make: Callable[[int, np.random.Generator], Columns], suffix: str) -> list[Path]:
    """Write one file a site, with pyarrow's default settings."""
    for number, site in enumerate(SITES):
        (root / site).mkdir(parents=True)
        rng, share = np.random.default_rng(number), rows // len(SITES)
        tables = (pa.table(make(min(_BATCH_ROWS, share - start), rng)) for start in range(0, share, _BATCH_ROWS))
        first = next(tables)
        with (pq.ParquetWriter if suffix == "parquet" else pyarrow.csv.CSVWriter)(
            root / site / f"data.{suffix}", first.schema
        ) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
    return [root / site for site in SITES]


@contextmanager
def fresh_sites(
    root: Path, folders: Sequence[Path], program: Sequence[str] = (), *, parsed: bool = False
) -> Iterator[Cluster]:
    """Running daemons with the default policy, before their first job.

    A daemon parses its files when it starts. Unless `parsed` is set it starts on an empty folder, so that the
    first fit pays for all the reading.
    """
    with tempfile.TemporaryDirectory(dir=root) as home, Cluster(Path(home)) as cluster:
        for folder in folders:
            (Path(home) / f"{folder.name}-data").mkdir()
            cluster.add_site(folder.name, folder if parsed else Path(home) / f"{folder.name}-data", program=program)
        cluster.wait_online(600)
        until(lambda: all('"files-' in cluster.log(folder.name) for folder in folders), 3_600)
        for folder in folders:
            (Path(home) / f"{folder.name}-data" / "files").symlink_to(folder)
        yield cluster


def timed_fit(cluster: Cluster, formula: str, *flags: str, family: str = "binomial") -> tuple[float, dict[str, Any]]:
    """Return the wall time of the `smr-server fit` command, and its result."""
    started = time.perf_counter()
    done = cluster.server("fit", formula, "--family", family, "--json", *flags)
    seconds = time.perf_counter() - started
    if done.returncode:
        raise SystemExit(done.stderr)
    return seconds, json.loads(done.stdout)


def processor_seconds(cluster: Cluster) -> float:
    """Return what the sites and the aggregator have used since they started."""
    return float(sum(sum(psutil.Process(process.pid).cpu_times()[:2]) for process in cluster.processes.values()))


def _warm_memory() -> None:
    """A virtual machine may give idle memory back to its host, and the first use of each page is then slow."""
    np.ones(_WARMED_BYTES, dtype=np.uint8)


def costed_fit(cluster: Cluster, formula: str, family: str = "binomial") -> CostedFit:
    _warm_memory()
    before = processor_seconds(cluster)
    seconds, result = timed_fit(cluster, formula, family=family)
    return CostedFit(seconds, processor_seconds(cluster) - before, result)


def report_fits(measure: str, fits: Sequence[CostedFit], peer: str, seconds: float, target: float | None) -> None:
    times, used = [fit.seconds for fit in fits], statistics.median(fit.processor_seconds for fit in fits)
    ratio = statistics.median(times) / seconds
    found = f"{statistics.median(times):.2f} s ({min(times):.2f} to {max(times):.2f}), {used:.2f} s of processor time"
    report(measure, f"{found}; {ratio:.2f} times {peer}", ratio, target)
    if any(fit.result["coefficients"] != fits[0].result["coefficients"] for fit in fits):
        raise SystemExit("The same fit did not repeat to the last bit.")


def seconds_of(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    return statistics.median(seconds_of(work) for _ in range(repeats))


def in_turns(repeats: int, *contenders: Callable[[], Found]) -> list[list[Found]]:
    """Return each contender's results. Who goes first alternates, since one inherits the pages that another frees."""
    found: list[list[Found]] = [[] for _ in contenders]
    for repeat in range(repeats):
        for results, contender in list(zip(found, contenders, strict=True))[:: -1 if repeat % 2 else 1]:
            results.append(contender())
    return found


def against_peers(
    root: Path,
    folders: Sequence[Path],
    formula: str,
    family: str,
    peers: Mapping[str, Callable[[], PeerFit]],
    repeats: int,
    target: float,
) -> None:
    """Report a first fit at fresh sites, in turns with the peers. The target is against the fastest of them."""

    def ours() -> CostedFit:
        with fresh_sites(root, folders) as cluster:
            return costed_fit(cluster, formula, family)

    contenders: list[Callable[[], Any]] = [ours, *peers.values()]
    own, *others = in_turns(repeats, *contenders)
    result = own[0].result
    estimates, errors = np.array([(row["estimate"], row["std_error"]) for row in result["coefficients"]]).T
    medians = [statistics.median(seconds for seconds, _ in runs) for runs in others]
    report(f"{family}, {result['rows']:,} rows", f"{result['rounds']} rounds")
    for name, seconds, runs in zip(peers, medians, others, strict=True):
        gap = np.abs((estimates - runs[0][1]) / errors).max()
        report(f"  {name}", f"{seconds:.2f} s; gap {gap:.0e} standard errors")
    report_fits("  First fit", own, "the fastest", min(medians), target)


def timed_peer(fit: Callable[..., Floats], *arguments: Any) -> PeerFit:
    _warm_memory()
    started = time.perf_counter()
    coefficients = fit(*arguments)
    return time.perf_counter() - started, coefficients


def memory_mib(pid: int, field: str) -> float:
    """Return a field of the process's status on Linux, such as RssAnon or VmHWM."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:")) / 1024


@contextmanager
def peak_anonymous_memory(cluster: Cluster) -> Iterator[dict[str, float]]:
    """Sample each process every 20 ms, and keep its peak in MiB."""
    peaks, stop = dict.fromkeys(cluster.processes, 0.0), threading.Event()

    def sample() -> None:
        while not stop.wait(0.02):
            for name, process in cluster.processes.items():
                with suppress(OSError, StopIteration):
                    peaks[name] = max(peaks[name], memory_mib(process.pid, "RssAnon"))

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peaks
    finally:
        stop.set()
        sampler.join()


def report(measure: str, found: str, value: float | None = None, most: float | None = None) -> None:
    verdict = "" if value is None or most is None else f" (target {most:g}: {'met' if value <= most else 'MISSED'})"
    print(f"{measure}: {found}{verdict}", flush=True)
