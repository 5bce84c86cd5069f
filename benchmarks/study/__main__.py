"""Run the accuracy study, and write its tables and plots."""

import argparse
import os
import sys
from multiprocessing import get_context
from pathlib import Path

from benchmarks.study.experiments import EXPERIMENTS, PAPER_ROWS, replicate
from benchmarks.study.presentation import present
from smr_client.executors import core_count

_QUICK_ROWS = 20_000


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"default: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--quick", action="store_true", help=f"one replicate of {_QUICK_ROWS:,} rows")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--processes", type=int, default=core_count())
    parser.add_argument("--out", type=Path, default=Path("build/study"), help="for results, tables and plots")
    parser.add_argument("--resume", action="store_true", help="keep the replicates that are in --out")
    parser.add_argument("--docs", action="store_true", help="also rewrite the tables and plots of docs/accuracy.md")
    arguments = parser.parse_args()
    rows, replicates = (_QUICK_ROWS, 1) if arguments.quick else (PAPER_ROWS, arguments.replicates)
    arguments.out.mkdir(parents=True, exist_ok=True)
    tasks = [(name, rows, n, arguments.out) for n in range(replicates) for name in arguments.experiments or EXPERIMENTS]
    for name, _, number, _ in () if arguments.resume else tasks:
        (arguments.out / f"{name}-{rows}-{number}.json").unlink(missing_ok=True)
    os.environ["SMR_THREADS"] = "1"  # The replicates have the cores.
    with get_context("spawn").Pool(arguments.processes) as pool:
        records = [record for found in pool.imap(replicate, tasks) for record in found]
    return present(records, arguments.out, Path("docs") if arguments.docs else None)


if __name__ == "__main__":
    sys.exit(main())
