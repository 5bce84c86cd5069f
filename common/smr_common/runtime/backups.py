"""Copy a home while its daemon runs, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.runtime.database import Database
from smr_common.runtime.files import flush


def back_up(
    home: Path, database: Database, names: Sequence[str], target: Path, mark: Callable[[Path], None] | None = None
) -> None:
    """The copy takes its name only once all of it is on the disk, and `mark` has had its folder."""
    if os.path.lexists(target):
        raise SmrError("file", f"{target} exists. Name a new folder.")
    sources = [home / name for name in names if (home / name).exists()]
    if any(target.resolve().is_relative_to(source.resolve()) for source in sources):
        raise SmrError("file", f"{target} is inside a folder that is to be copied. Name one outside {home}.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".incomplete-backup-", dir=target.parent))
        try:
            _copy(sources, database, scratch)
            if mark:
                mark(scratch)
            scratch.rename(target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
        flush(target.parent)
    except OSError as error:
        cause = error.strerror or "a file cannot be copied"
        raise SmrError("file", f"Cannot write {target}: {cause}. Check the permissions and the free space.") from None


def _copy(sources: Sequence[Path], database: Database, folder: Path) -> None:
    # The database comes last, so that it is no older than what the other files say of it.
    for source in sources:
        if source.is_dir():
            shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns(".*.tmp"))
        else:
            shutil.copy2(source, folder)
    database.backup(folder / "incomplete.db")
    (folder / "incomplete.db").rename(folder / database.path.name)
    for path in (*folder.rglob("*"), folder):
        flush(path)
