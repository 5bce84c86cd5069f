"""Find the people whom released jobs have exposed, in the site's files as they are now. This is for the operator alone.

The ledger knows a person by a hash of their `unit` value, or without one by a hash of their whole row. So a row that
has been changed since is no longer found, and rows that are the same in every column are all listed.
"""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from smr_client.cache.store import Cache, Snapshot
from smr_client.design.hashing import Hashes
from smr_client.executors import LocalThreads, prepare_process
from smr_common.formula.columns import ColumnKind
from smr_common.formula.values import as_factor
from smr_common.runtime.display import table

_MOST_REREAD = 2_000_000  # Rows. Finding a row's line reads its file up to there.


@dataclass(frozen=True)
class ExposedRow:
    file: str
    row: int  # Among the file's rows of data, from 1.
    place: str | None  # The file and its line, or its sheet and row, as an editor shows them.


@dataclass(frozen=True)
class ExposedPerson:
    unit: str | None
    rows: tuple[ExposedRow, ...]
    jobs: tuple[str, ...]

    def where(self) -> str:
        if self.unit is None:
            return "; ".join(row.place or f"{row.file}, data row {row.row}" for row in self.rows)
        return "; ".join(f"{file}, {count} row(s)" for file, count in Counter(r.file for r in self.rows).items())


@dataclass(frozen=True)
class ExposedPeople:
    people: tuple[ExposedPerson, ...]
    not_found: int
    uncounted_jobs: int

    def text(self) -> str:
        named = any(person.unit is not None for person in self.people)
        rows = [["Person"] * named + ["Where", "Exposed by"]]
        rows += [[p.unit or "-"] * named + [p.where(), ", ".join(p.jobs)] for p in self.people]
        lines = [f"Found {len(self.people):,} of {len(self.people) + self.not_found:,} exposed people."]
        if self.not_found:
            lines.append(
                f"{self.not_found:,} match no row. Their rows or dataset.yaml have changed since, or --data is another "
                "folder, or at a site of over 4,096 people the job was counted without noting whom it singled out."
            )
        if self.uncounted_jobs:
            lines.append(f"{self.uncounted_jobs:,} job(s) were answered before this site counted exposed people.")
        return "\n\n".join([table(rows)] * bool(self.people) + ["\n".join(lines)])


def find_exposed(
    by_job: Mapping[str, Sequence[int] | None], data: Path, scratch: Path, study_units: Iterable[str] = ()
) -> ExposedPeople:
    """The files are read into a cache of their own under `scratch`, since the daemon may be using the site's."""
    jobs: dict[int, list[str]] = {}
    for job, people in by_job.items():
        for person in people or ():
            jobs.setdefault(person, []).append(job)
    found: dict[int, tuple[str | None, list[ExposedRow]]] = {}
    if jobs:
        prepare_process()
        with tempfile.TemporaryDirectory(prefix="exposed-", dir=scratch) as folder:
            snapshot = Cache(Path(folder), 2**62, LocalThreads(), site_cache=scratch).snapshot(data)
            usable = (unit for unit in study_units if snapshot.catalogue.kind(unit) is not ColumnKind.UNUSABLE)
            for study_unit in (None, *(() if snapshot.unit else usable)):
                wanted = np.array([person for person in jobs if person not in found], dtype=np.uint64)
                for person, unit, row in _matches(replace(snapshot, study_unit=study_unit), wanted):
                    found.setdefault(person, (unit, []))[1].append(row)
    listed = tuple(ExposedPerson(unit, tuple(rows), tuple(jobs[person])) for person, (unit, rows) in found.items())
    return ExposedPeople(listed, len(jobs) - len(found), sum(people is None for people in by_job.values()))


def _matches(snapshot: Snapshot, wanted: Hashes) -> Iterator[tuple[int, str | None, ExposedRow]]:
    """Both hashes are tried, since `unit` may have been set after some of the jobs."""
    unit, reread = snapshot.unit, 0
    snapshot.pieces(())  # It explains a `unit` that is of no use.
    for piece in snapshot.pieces([unit] if unit else []):
        for known_by in (piece.units(), piece.fingerprints(np.arange(piece.rows))):
            if known_by is None or not len(rows := np.flatnonzero(np.isin(known_by, wanted))):
                continue
            names = as_factor(piece.columns()[unit].take(rows)) if unit else None
            for at, row in enumerate(rows.tolist()):
                number = piece.first_row + row + 1
                reread += number
                place = piece.locate(row) if not names and reread <= _MOST_REREAD else None
                name = names.labels[names.codes[at]] if names else None
                yield int(known_by[row]), name, ExposedRow(piece.source.name, number, place)
