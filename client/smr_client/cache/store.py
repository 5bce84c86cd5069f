"""The cache folder: each data file parsed once, what the guard derives from them, and a folder for each running job."""

import hashlib
import shutil
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

import pyarrow as pa
from pydantic import BaseModel, ValidationError

from smr_client.cache.array_store import ArrayStore
from smr_client.cache.arrow_files import CachedPiece, PieceFile, write_piece
from smr_client.cache.database_snapshots import SnapshotStore
from smr_client.cache.disk import bytes_under, over_bound, writing_to
from smr_client.cache.shard_files import FileShardStore
from smr_client.database.query import Query
from smr_client.design.shards import MemoryShardStore, ShardStore
from smr_client.executors import Executor
from smr_client.reading.catalogue import SiteCatalogue, SiteColumn
from smr_client.reading.files import read_file
from smr_client.reading.folder import DataFile, Folder, list_folder
from smr_client.reading.reports import FileReport
from smr_common.refusals import Code, Refusal

_FORMAT = 3  # Raise it whenever reading changes; entries of another format are simply made again.
_INDEX, _PROGRESS, _DERIVED = "index.json", ".progress", "derived"


class _Entry(BaseModel):
    report: FileReport
    pieces: list[tuple[str, int, int]]  # Name, size and rows.
    boot: str


@dataclass(frozen=True)
class Snapshot:
    """A folder's files as they were read. Later changes to them do not reach it."""

    folder: Folder
    catalogue: SiteCatalogue
    versions: dict[str, str]  # Each file's name with its key.
    entries: list[tuple[Path, _Entry]]
    study_unit: str | None = None
    _files: dict[str, PieceFile] = field(default_factory=dict)

    @property
    def unit(self) -> str | None:
        """The column that tells people apart. The site's own stands before a study's."""
        return self.folder.settings.unit or self.study_unit

    def pieces(self, names: Sequence[str]) -> list[CachedPiece]:
        columns = {name: self.catalogue.column(name) for name in names}
        unit = self._unit_column()
        pieces = []
        for number, (file, (path, entry)) in enumerate(zip(self.folder.files, self.entries, strict=True)):
            firsts = accumulate((rows for _, _, rows in entry.pieces), initial=0)
            for (name, _, rows), first in zip(entry.pieces, firsts, strict=False):
                stored = self._files.setdefault(name, PieceFile(path / name))
                piece = CachedPiece(stored, number, rows, first, file, entry.report, columns, unit)
                usual = replace(piece, unit=unit if self.folder.settings.unit else None) if self.study_unit else None
                pieces.append(replace(piece, usual=usual) if usual else piece)
        return pieces

    def _unit_column(self) -> SiteColumn | None:
        """Its name may be one that the policy denies, so it stays out of the refusal's `column`."""
        name = self.unit
        try:
            return None if name is None else self.catalogue.column(name)
        except Refusal as refusal:
            if self.folder.settings.unit is None:  # The analyst has named it.
                raise
            cause = refusal.detail or "No file has such a column."
            raise Refusal(
                Code.BAD_DATASET_FILE, detail=f"`unit: {name}` in dataset.yaml is of no use. {cause}"
            ) from None


class Cache:
    def __init__(
        self, root: Path, bound: int, executor: Executor, memory: int = 0, site_cache: Path | None = None
    ) -> None:
        """`bound` is for the disk. Jobs keep their shards in memory while they fit in `memory` bytes together.

        An operator's command has a cache of its own, and takes a database's snapshot from `site_cache` if it is there.
        """
        self._root = root.resolve()
        self.database = SnapshotStore(self._root, bound)
        self._site_database = SnapshotStore(site_cache.resolve()) if site_cache else None
        self._bound = bound
        self._executor = executor
        self._memory = memory
        self._in_memory: dict[str, int] = {}
        self._reserving = threading.Lock()
        self._reading = threading.Lock()
        self._reading_now: list[tuple[Path, int]] = []
        self.derived = ArrayStore(partial(self._folder, _DERIVED), lambda: bound - bytes_under(self._root))
        shutil.rmtree(self._root / "jobs", ignore_errors=True)

    def _folder(self, *parts: str) -> Path:
        path = self._root
        for part in ("", *parts):
            path /= part
            with writing_to(path):
                path.mkdir(mode=0o700, exist_ok=True)
        return path

    def list_folder(self, data: Path, job: str | None = None) -> Folder:
        """Return the folder with any database's snapshot as its file. A job gets the same one until it ends."""
        folder = list_folder(data)
        if not folder.settings.database:
            if folder.files:
                self.database.clear()
            return folder
        query, store = Query(folder.settings.database, data.resolve()), self._site_database
        if not (store and (snapshot := store.awaited(query))):
            store, snapshot = self.database, self.database.obtain(query, job)
        return replace(folder, files=(store.file(snapshot, folder.settings),))

    def snapshot(self, data: Path, cell_by_cell: bool = False, job: str | None = None) -> Snapshot:
        """Read whatever is not cached yet. Jobs with noise have a copy of their own, which is read cell by cell."""
        with self._reading:
            folder = self.list_folder(data, job).read_as(cell_by_cell)
            root = self._folder("files")
            paths = [root / _key(file) for file in folder.files]
            kept = [*folder.files, *(self.database.file(each, folder.settings) for each in self.database.kept())]
            wanted = {root / _key(replace(file, cell_by_cell=way)) for file in kept for way in (False, True)}
            if not {*paths} <= set(root.iterdir()) <= wanted:  # The files have changed.
                shutil.rmtree(self._root / _DERIVED, ignore_errors=True)
            for stale in set(root.iterdir()) - wanted:
                shutil.rmtree(stale, ignore_errors=True)
            entries = {path: entry for path in paths if (entry := _load(path))}
            todo = [(file, path) for file, path in zip(folder.files, paths, strict=True) if path not in entries]
            room = self._bound - bytes_under(self._root) if todo else 0
            sizes = [file.stamp[0] if file.stamp else 0 for file, _ in todo]
            self._reading_now = [(path, size) for (_, path), size in zip(todo, sizes, strict=True)]
            for (_, path), entry in zip(todo, self._executor.map(partial(_parse, room, _boot()), todo), strict=True):
                entries[path] = entry
                room -= sum(size for _, size, _ in entry.pieces)
                if room < 0:
                    shutil.rmtree(path, ignore_errors=True)
                    raise over_bound()
        catalogue = SiteCatalogue(folder, [entries[path].report for path in paths])
        versions = {file.name: path.name for file, path in zip(folder.files, paths, strict=True)}
        return Snapshot(folder, catalogue, versions, [(path, entries[path]) for path in paths])

    def share_read(self) -> float:
        """Return how far the read in hand has come. Workers, which may be on other machines, note it in files."""
        done, total = 0.0, 0
        for path, size in self._reading_now:
            with suppress(OSError, ValueError):
                done += size * (1.0 if path.exists() else float(path.with_suffix(_PROGRESS).read_text()))
            total += size
        return done / total if total else 1.0

    def shard_store(self, job: str, size: int) -> ShardStore:
        """Return an empty shard_store, if `size` more bytes fit."""
        self.forget(job)
        with self._reserving:
            if sum(self._in_memory.values()) + size <= self._memory:
                self._in_memory[job] = size
                return MemoryShardStore()
        if bytes_under(self._root) + size > self._bound:
            shutil.rmtree(self._root / _DERIVED, ignore_errors=True)  # It only saves time.
            if bytes_under(self._root) + size > self._bound:
                raise over_bound()
        return FileShardStore(self._folder("jobs", job))

    def forget(self, job: str) -> None:
        with self._reserving:
            self._in_memory.pop(job, None)
        shutil.rmtree(self._root / "jobs" / job, ignore_errors=True)


def _key(file: DataFile) -> str:
    identity = (_FORMAT, str(file.path), file.name, file.stamp, file.settings.model_dump_json(), file.cell_by_cell)
    return hashlib.sha256(repr(identity).encode(errors="replace")).hexdigest()[:32]


def _boot() -> str:
    """Entries are not flushed to disk, so one written before a power cut cannot be trusted."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return ""


def _load(path: Path) -> _Entry | None:
    try:
        entry = _Entry.model_validate_json((path / _INDEX).read_bytes())
        whole = all((path / name).stat().st_size == size for name, size, _ in entry.pieces)
    except (OSError, ValidationError):
        return None
    return entry if whole and not entry.report.problem and entry.boot == _boot() else None


def _parse(room: int, boot: str, task: tuple[DataFile, Path]) -> _Entry:
    file, path = task
    scratch = path.with_name(f"new-{uuid.uuid4().hex}")
    sizes: list[int] = []

    def keep(batch: pa.RecordBatch) -> tuple[str, int, int]:
        if sum(sizes) + batch.nbytes > room:
            raise over_bound()
        name, size = write_piece(scratch, batch)
        sizes.append(size)
        return name, size, len(batch)

    def note(share: float) -> None:
        with suppress(OSError):
            path.with_suffix(_PROGRESS).write_text(str(share))

    try:
        with writing_to(scratch):
            scratch.mkdir(mode=0o700)
            report, pieces = read_file(file, keep, note)
            entry = _Entry(report=report, pieces=pieces, boot=boot)
            (scratch / _INDEX).write_text(entry.model_dump_json(), encoding="utf-8")
            shutil.rmtree(path, ignore_errors=True)
            scratch.rename(path)
    finally:
        path.with_suffix(_PROGRESS).unlink(missing_ok=True)
        shutil.rmtree(scratch, ignore_errors=True)
    return entry
