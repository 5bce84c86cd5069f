"""The snapshots of a site's database: the current one, and any earlier one that an open job works on.

    database/DIGEST.arrow    the rows; such a file never changes
    database/current.json    which of them new jobs get
    database/jobs/JOB        which of them this job got

A file is on the disk before any record names it, and a record is replaced in one step. So a broken connection, a
killed process or a power cut leaves the snapshot as it was.
"""

import fcntl
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from smr_client.cache.disk import bytes_under, over_bound, writing_to
from smr_client.database.fetching import fetch
from smr_client.database.query import Query
from smr_client.reading.dataset_file import DatasetSettings
from smr_client.reading.folder import DATABASE, DataFile
from smr_common.runtime.files import flush


class DatabaseSnapshot(BaseModel, frozen=True):
    version: Literal[1] = 1
    query: str  # Its key.
    digest: str
    rows: int
    size: int
    taken: float


class SnapshotStore:
    """The daemon and the operator's commands may use one at the same time."""

    def __init__(self, cache: Path, bound: int = 2**62) -> None:
        self._cache, self._bound = cache, bound
        self._folder = cache / "database"
        self._current, self._jobs = self._folder / "current.json", self._folder / "jobs"

    def current(self, query: Query) -> DatabaseSnapshot | None:
        return self._load(self._current, query)

    def awaited(self, query: Query) -> DatabaseSnapshot | None:
        """Return the current snapshot. If the first is being taken, wait for it."""
        if (snapshot := self.current(query)) or not self._folder.exists():
            return snapshot
        with self._lock("fetch"):
            return self.current(query)

    def kept(self) -> set[DatabaseSnapshot]:
        return {found for record in (self._current, *self._jobs.glob("*")) if (found := self._load(record))}

    def file(self, snapshot: DatabaseSnapshot, settings: DatasetSettings) -> DataFile:
        own = settings.for_file(DATABASE)
        return DataFile(self._path(snapshot.digest), DATABASE, DATABASE, own, (snapshot.size,), digest=snapshot.digest)

    def obtain(self, query: Query, job: str | None = None) -> DatabaseSnapshot:
        """Return the snapshot that the job has had, or else the current one. Run the query only if there is none."""
        while True:
            with self._lock("records"):
                if job and (snapshot := self._load(self._jobs / job, query)):
                    return snapshot
                if snapshot := self.current(query):
                    if job:
                        self._record(self._jobs / job, snapshot)
                    return snapshot
            with self._lock("fetch"):
                if not self.current(query):
                    self._take(query)

    def refresh(self, query: Query) -> DatabaseSnapshot:
        with self._lock("fetch"):
            return self._take(query)

    def forget_all_but(self, open_jobs: Collection[str]) -> None:
        if ended := [record for record in self._jobs.glob("*") if record.name not in open_jobs]:
            with self._lock("records"):
                for record in ended:
                    record.unlink(missing_ok=True)
                self._sweep()

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _take(self, query: Query) -> DatabaseSnapshot:
        from smr_client.database.ordering import write_ordered  # It loads pandas.

        scratch, started = self._folder / "rows.new", time.time()
        scratch.unlink(missing_ok=True)
        room = self._bound - bytes_under(self._cache)

        def check(size: int) -> None:
            if size > room:
                raise over_bound()

        try:
            with writing_to(self._folder), closing(fetch(query)) as batches:
                rows, digest = write_ordered(batches, scratch, check)
                size = scratch.stat().st_size
                snapshot = DatabaseSnapshot(query=query.key, digest=digest, rows=rows, size=size, taken=started)
                flush(scratch)
                with self._lock("records"):
                    scratch.replace(self._path(digest))
                    flush(self._folder)
                    self._record(self._current, snapshot)
                    self._sweep()
        finally:
            scratch.unlink(missing_ok=True)
        return snapshot

    def _path(self, digest: str) -> Path:
        return self._folder / f"{digest}.arrow"

    def _load(self, record: Path, query: Query | None = None) -> DatabaseSnapshot | None:
        """A record of another version, or whose file is cut short or gone, counts as none."""
        try:
            snapshot = DatabaseSnapshot.model_validate_json(record.read_bytes())
            is_whole = self._path(snapshot.digest).stat().st_size == snapshot.size
        except (FileNotFoundError, ValidationError):
            return None
        return snapshot if is_whole and (query is None or snapshot.query == query.key) else None

    def _record(self, record: Path, snapshot: DatabaseSnapshot) -> None:
        scratch = self._folder / "record.new"
        with writing_to(self._folder):
            scratch.write_text(snapshot.model_dump_json())
            flush(scratch)
            scratch.replace(record)
            flush(record.parent)

    def _sweep(self) -> None:
        for path in set(self._folder.glob("*.arrow")) - {self._path(snapshot.digest) for snapshot in self.kept()}:
            path.unlink(missing_ok=True)

    @contextmanager
    def _lock(self, name: str) -> Iterator[None]:
        with writing_to(self._cache):
            for folder in (self._cache, self._folder, self._jobs):
                folder.mkdir(mode=0o700, exist_ok=True)
            file = (self._folder / f"{name}.lock").open("a")
        with file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield
