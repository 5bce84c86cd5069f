"""Private folders, and a full disk as a refusal."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smr_common.refusals import Code, Refusal

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _FULL:
            raise
        raise Refusal(Code.DISK_FULL, detail=f"No space is left for {folder}. Free some.") from None


def write_whole(path: Path, data: bytes) -> None:
    """Another job that reads the file meanwhile finds all of it or none."""
    scratch = path.with_name(f"new-{uuid.uuid4().hex}")
    with writing_to(path.parent):
        scratch.write_bytes(data)
        scratch.replace(path)


def bytes_under(folder: Path) -> int:
    sizes = {}  # By inode, since a job links to the pieces that it uses.
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                status = Path(parent, name).stat()
                sizes[status.st_ino] = status.st_size
    return sum(sizes.values())


def over_bound() -> Refusal:
    return Refusal(Code.DISK_FULL, detail="The cache would pass its bound. Raise --cache-gb.")
