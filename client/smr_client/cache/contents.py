"""A digest of each of a folder's files. An approval is for these, wherever the files lie."""

import hashlib
from functools import lru_cache
from pathlib import Path

from smr_client.reading.dataset_file import FILE_NAME
from smr_client.reading.folder import Folder
from smr_common.refusals import Code, Refusal

Contents = dict[str, str]  # By the file's name.


def contents_of(folder: Folder) -> Contents:
    """Raise `Refusal` if a file is no longer as the folder was listed."""
    settings = folder.settings.model_dump_json(exclude_defaults=True)
    found = {FILE_NAME: hashlib.sha256(settings.encode()).hexdigest()}
    for file in folder.files:
        try:
            found[file.name] = file.digest or _digest(file.path, file.stamp)
        except OSError as error:
            raise Refusal(Code.UNREADABLE_FILE, detail=f"Cannot read {file.name}: {error.strerror}.") from None
        file.require_unchanged()
    return found


@lru_cache(maxsize=100_000)
def _digest(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
