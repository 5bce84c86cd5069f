"""What an operator does with a database: try its query, and take a new snapshot."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from smr_client.cache.database_snapshots import SnapshotStore
from smr_client.database.query import Query
from smr_client.disclosure import study_decisions
from smr_client.reading.folder import DATABASE, DataFile, list_folder
from smr_common.errors import SmrError
from smr_common.runtime.database import Database
from smr_common.runtime.display import counted, when
from smr_common.study.proposal import Decision


@contextmanager
def rows_now(query: Query, cache: Path | None) -> Iterator[DataFile]:
    """Run the query into a private folder, in the site's cache if there is one. The site's snapshot stays as it is."""
    within = cache if cache and os.access(cache, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="inspect-", dir=within) as scratch:
        store = SnapshotStore(Path(scratch))
        yield store.file(store.refresh(query), list_folder(query.folder).settings)


@dataclass(frozen=True)
class SnapshotState:
    taken: float
    rows: int
    is_up_to_date: bool | None  # None if the database could not be read.

    @classmethod
    def of(cls, query: Query, cache: Path | None, now: DataFile | None) -> "SnapshotState | None":
        snapshot = SnapshotStore(cache).current(query) if cache and os.access(cache, os.X_OK) else None
        return cls(snapshot.taken, snapshot.rows, now.digest == snapshot.digest if now else None) if snapshot else None

    def text(self) -> str:
        since = {
            True: ", which the database still gives",
            False: ". The database now gives other rows, which `smr-client refresh --data DIR` takes",
            None: "",
        }
        return (
            f"Jobs use the snapshot of {when(self.taken)}, with {counted(self.rows, 'row')}{since[self.is_up_to_date]}"
        )


def database_warnings(query: Query) -> Iterator[str]:
    with suppress(OSError):  # The query has reported it.
        if (path := query.password_file) and path.stat().st_mode & 0o004:
            yield f"Every user can read the password in {path}. Run `chmod o-r {path}`"


@dataclass(frozen=True)
class Refreshed:
    taken: float
    rows: int
    changed: bool  # Whether the rows differ from those of the last snapshot, or there was none.
    studies_to_review: tuple[str, ...]  # Approved, but for other rows.

    def text(self) -> str:
        lines = [f"Took a snapshot of {counted(self.rows, 'row')}."]
        lines[0] += " New jobs use it, and open jobs keep theirs." if self.changed else " They are the same as before."
        lines += ["Jobs are refused until the query gives rows."] * (not self.rows)
        for name in self.studies_to_review:
            lines.append(f"The study {name} was approved for other rows. Run `smr-client study review {name}`.")
        return "\n".join(lines)


def refresh_snapshot(state: Database, data: Path, cache_bytes: int) -> Refreshed:
    if not (settings := list_folder(data).settings.database):
        raise SmrError("options", f"{data} has no dataset.yaml with a `database`. Files need no refresh.")
    query, store = Query(settings, data.resolve()), SnapshotStore(state.path.parent / "cache", cache_bytes)
    before, snapshot = store.current(query), store.refresh(query)
    outdated = (
        entry.name
        for entry in study_decisions.entries(state)
        if entry.is_current and entry.approval and entry.standing().decision is Decision.APPROVED
        if entry.approval.files.get(DATABASE) != snapshot.digest
    )
    return Refreshed(snapshot.taken, snapshot.rows, not before or before.digest != snapshot.digest, tuple(outdated))
