"""Copy a home while its daemon runs."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.runtime.database import Database
from smr_common.runtime.files import make_private_folder


def back_up(home: Path, database: Database, names: Sequence[str], target: Path) -> None:
    if target.exists():
        raise SmrError("file", f"{target} exists. Name a new folder.")
    make_private_folder(target)
    for source in (home / name for name in names):
        if source.is_dir():
            shutil.copytree(source, target / source.name)
        elif source.exists():
            shutil.copy2(source, target)
    database.backup(target / database.path.name)
