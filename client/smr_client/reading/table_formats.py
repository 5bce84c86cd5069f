"""Delta, Hudi, Iceberg and Paimon tables keep replaced and deleted rows in their files, so those are never read."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from smr_common.refusals import Code, Refusal

_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?|snap-.*\.avro")
_HUDI_FILE = re.compile(r"(?P<group>.+)_\d+-\d+-\d+_\d{14,17}\.parquet")


def refuse_versioned_tables(root: Path, paths: Iterable[Path]) -> None:
    """Refuse any of these data files that is part of such a table, whose top may be above `root` or ignored."""
    checked: set[Path] = set()
    file_groups: set[tuple[Path, str]] = set()
    for path in paths:
        for folder in (*path.parents, *(path.resolve().parents if path.is_symlink() else ())):
            if folder not in checked:
                checked.add(folder)
                if name := _table_format(folder.resolve()):
                    raise _refusal(root, folder, name)
        if version := _HUDI_FILE.fullmatch(path.name):  # A copy of a table may have lost its hidden folder.
            if (path.parent, version["group"]) in file_groups:
                raise _refusal(root, path.parent, "a Hudi")
            file_groups.add((path.parent, version["group"]))


def _table_format(folder: Path) -> str | None:
    with suppress(OSError):
        if (folder / "_delta_log").is_dir():
            return "a Delta"
        if (folder / ".hoodie").is_dir() or any(folder.glob(".hoodie_partition_metadata*")):
            return "a Hudi"
        if (folder / "manifest").is_dir() and any(folder.glob("snapshot/snapshot-*")):
            return "a Paimon"
        if any(_ICEBERG_METADATA.fullmatch(path.name) for path in folder.glob("metadata/*")):
            return "an Iceberg"
    return None


def _refusal(root: Path, folder: Path, name: str) -> Refusal:
    inside = root in folder.parents
    place = folder.relative_to(root).as_posix() if inside else str(folder)
    instead = f"list `{place}` under `ignore` in dataset.yaml" if inside else "give that folder to --data"
    return Refusal(
        Code.UNREADABLE_FILE,
        detail=f"{place} holds {name} table, whose files keep old and deleted rows. Export its current snapshot "
        f"to Parquet or CSV in a folder outside the table, and {instead}.",
    )
