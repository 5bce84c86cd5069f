"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from smr_common.errors import SmrError

_NOT_CSV = (
    "xlsx xlsm xlsb xls ods parquet pq parq arrow arrows feather ipc orc avro sas7bdat xpt dta sav zsav por rds rda "
    "rdata pkl pickle npy npz h5 db sqlite json jsonl ndjson yaml yml xml html htm pdf docx tsv tab psv "
    "gz gzip zst zstd bz2 xz zip"
)


@contextmanager
def writing(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that takes the name only if the block ends well. A private one is never readable by others."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
            with path.open("wb") as file:
                yield file
            return
        try:
            with os.fdopen(
                os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666), "wb"
            ) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise SmrError("file", f"Cannot write {path}: {error.strerror}. Check the path and the free space.") from None


def write_file(path: Path, content: bytes | str, *, private: bool = False) -> None:
    with writing(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def flush(path: Path) -> None:
    """Put a file, or a folder's list of names, on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def read_file(path: Path, advice: str = "Check the path.") -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SmrError("file", f"Cannot read {path}: {error.strerror}. {advice}") from None


def make_private_folder(path: Path) -> Path:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise SmrError("file", f"Cannot make the folder {path}: {error.strerror}. Choose another --home.") from None
    return path


def require_writable(path: Path | None) -> None:
    """Fail before the work, not after it."""
    if path and (path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)):
        raise SmrError("file", f"Cannot write {path}. Give a file in a folder that exists.")


def require_csv_name(path: Path | None) -> None:
    """A program that goes by the name could not open CSV under another format's."""
    if path and path.suffix.lower()[1:] in _NOT_CSV.split():
        raise SmrError("file", f"The output is CSV, not {path.suffix}. Name it {path.with_suffix('.csv').name}.")
