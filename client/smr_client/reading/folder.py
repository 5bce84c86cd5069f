"""Which files in a site's folder are data."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

from smr_client.reading.dataset_file import FILE_NAME, DatasetSettings, is_named_by, load_dataset_settings
from smr_client.reading.table_formats import refuse_versioned_tables
from smr_common.formula.columns import ColumnKind
from smr_common.refusals import Code, Refusal

DATABASE = "database"  # The name and the format of the one file that a database's snapshot is.
COMPRESSIONS = {".gz": "gzip", ".gzip": "gzip", ".zst": "zstd", ".zstd": "zstd", ".bz2": "bz2"}
_FORMATS = {
    "text": ".csv .tsv .tab .txt .psv .dat",
    "parquet": ".parquet .pq .parq",
    "arrow": ".arrow .arrows .feather .ipc",
    "workbook": ".xlsx .xlsm .xlsb .xls .ods",
    "statistics": ".sas7bdat .xpt .dta .sav .zsav .por",
    # Passing over these would leave rows out of every fit without a word.
    "unsupported": ".zip .7z .rar .tar .tgz .xz .rds .rda .rdata .orc .avro .jsonl .ndjson .dbf .mdb .accdb",
}
_FORMAT_OF = {suffix: name for name, suffixes in _FORMATS.items() for suffix in suffixes.split()}
_DOCUMENT = re.compile(r"(read[ _-]?me|licen[cs]e)(?![a-z]).*|(notes?|changelog|codebook)\.txt", re.IGNORECASE)


@dataclass(frozen=True)
class DataFile:
    path: Path
    name: str  # Relative to the folder.
    format: str
    settings: DatasetSettings
    stamp: tuple[int, ...]
    every_row: bool = False  # Keep rows that are all missing, notes and totals.
    cell_by_cell: bool = False  # For jobs with noise: no row has a say in how another is read.
    digest: str = ""  # Of a database's snapshot, which never changes.

    @classmethod
    def at(cls, path: Path, name: str, settings: DatasetSettings) -> "DataFile":
        return cls(path, name, format_of(path) or "text", settings.for_file(name), stamp_of(path))

    def row_for_row(self, kinds: Mapping[str, ColumnKind]) -> "DataFile":
        """Return the file to be read with no row passed over, and with these columns' kinds in place of guesses."""
        return replace(self, settings=self.settings.with_kinds(kinds), every_row=True)

    def require_unchanged(self) -> None:
        if not self.digest and stamp_of(self.path) != self.stamp:
            raise Refusal(Code.DATA_CHANGED, detail=f"{self.name} changed while the job was running.")


@dataclass(frozen=True)
class Folder:
    files: tuple[DataFile, ...]
    passed_over: dict[str, str]  # Each name with the reason.
    settings: DatasetSettings

    def read_as(self, cell_by_cell: bool) -> "Folder":
        return replace(self, files=tuple(replace(file, cell_by_cell=cell_by_cell) for file in self.files))


def stamp_of(path: Path) -> tuple[int, ...]:
    """Return numbers that change whenever the file does; the change time cannot be set back."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def format_of(path: PurePath) -> str | None:
    if path.suffix.lower() in COMPRESSIONS:
        return "text" if format_of(path.with_suffix("")) in ("text", None) else "unsupported"
    return _FORMAT_OF.get(path.suffix.lower())


def list_folder(root: Path) -> Folder:
    """A folder that names a database has no files. The cache adds its snapshot."""
    if not root.is_dir():
        raise Refusal(Code.NO_DATA, detail=f"{root} is not a folder. Give --data the folder of the files.")
    root = root.resolve()
    settings = load_dataset_settings(root)
    files: list[DataFile] = []
    passed_over: dict[str, str] = {}
    visited: set[Path] = set()
    of_database = {Path(os.path.realpath(root / own)): what for own, what in _of_database(settings)}

    def visit(folder: Path) -> None:
        try:
            paths = sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path.name))
        except OSError as error:
            raise Refusal(Code.UNREADABLE_FILE, detail=f"Cannot list {folder}: {error.strerror}.") from None
        for path in paths:
            name = path.relative_to(root).as_posix()
            real = Path(os.path.realpath(path))
            reason = "a second link to the same place" if real in visited else _reason(path, name, settings)
            reason = of_database.get(real, reason)
            if reason:
                passed_over[name] = reason
                continue
            visited.add(real)
            if path.is_dir():
                visit(path)
            else:
                files.append(DataFile.at(path, name, settings))

    visited.add(root)
    visit(root)
    if settings.database and files:
        advice = "Rows would be lost or count twice, so remove such files, or list them under `ignore`."
        detail = f"{FILE_NAME} names a database, but the folder also has {files[0].name}. {advice}"
        raise Refusal(Code.BAD_DATASET_FILE, detail=detail)
    refuse_versioned_tables(root, (file.path for file in files if file.format in ("parquet", "unsupported")))
    passed_over.pop(FILE_NAME, None)
    return Folder(tuple(files), passed_over, settings)


def _of_database(settings: DatasetSettings) -> Iterator[tuple[Path, str]]:
    if database := settings.database:
        if database.password_file:
            yield database.password_file, "the database's password"
        if found := re.match(r"sqlite[+\w]*:///([^?\0]+)", database.url):
            yield Path(found[1]), "the database, which is read through its query"


def _reason(path: Path, name: str, settings: DatasetSettings) -> str | None:
    if any(is_named_by(name, pattern) for pattern in settings.ignore):
        return f"ignored in {FILE_NAME}"
    if path.name.startswith(("~$", ".~lock")):
        return "a lock file"
    if path.name.startswith((".", "__MACOSX", "_temporary")):
        return "hidden"
    if path.is_dir():
        return "a site's home" if (path / "site.db").exists() else None
    if _DOCUMENT.fullmatch(path.name):
        return "a document"
    if format_of(path) is None or (path.exists() and not path.is_file()):
        return "not a data format"
    return None
