"""A snapshot's pieces for a job with noise. Only headers and dataset.yaml can cause a refusal here."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from smr_client.cache.store import Snapshot
from smr_client.design.people import units_of
from smr_client.design.pieces import MemoryPiece
from smr_client.reading.conversion import nothing
from smr_client.reading.folder import DataFile
from smr_client.reading.layouts import NAMES
from smr_client.reading.reports import FileReport
from smr_client.reading.single_cells import CellForm, read_cells
from smr_common.formula.columns import Kind, matching_columns
from smr_common.formula.values import Values
from smr_common.refusals import Code, Refusal

_WITH_DECIMAL_COMMAS = tuple(name for separator, name in NAMES.items() if separator != ",")


@dataclass(frozen=True)
class _Source:
    place: int | None  # None if this file lacks the column.
    kind: Kind
    form: CellForm

    def read(self, batch: pa.RecordBatch) -> Values:
        if self.place is None:
            return nothing(len(batch), self.kind)
        return read_cells(batch.column(self.place), self.kind, self.form)


@dataclass(frozen=True)
class CellPiece:
    path: Path
    rows: int
    sources: Mapping[str, _Source]
    unit: _Source | None

    def load(self) -> MemoryPiece:
        """A row of nobody's is left out."""
        with pa.memory_map(str(self.path)) as mapped:
            batch = pa.ipc.open_file(mapped).get_batch(0)
        values = {name: source.read(batch) for name, source in self.sources.items()}
        if self.unit is None:
            return MemoryPiece(values, self.rows)
        people = self.unit.read(batch)
        kept = np.flatnonzero(~people.missing())
        values = {name: own.take(kept) for name, own in values.items()}
        return MemoryPiece(values, len(kept), people=units_of(people.take(kept)))


def cell_pieces(snapshot: Snapshot, kinds: Mapping[str, Kind]) -> list[CellPiece]:
    files = [(file, entry.report) for file, (_, entry) in zip(snapshot.folder.files, snapshot.entries, strict=True)]
    sources = {name: _sources(files, name, kind) for name, kind in kinds.items()}
    unit = snapshot.folder.settings.unit
    try:
        units = _sources(files, unit, Kind.TEXT) if unit else None
    except Refusal:  # Its name may be one that the policy denies.
        raise Refusal(Code.BAD_DATASET_FILE, detail=f"`unit: {unit}` names no single column of every file.") from None
    return [
        CellPiece(path / name, rows, {key: own[at] for key, own in sources.items()}, units[at] if units else None)
        for at, (path, entry) in enumerate(snapshot.entries)
        for name, _, rows in entry.pieces
    ]


def _sources(files: list[tuple[DataFile, FileReport]], name: str, kind: Kind) -> list[_Source]:
    sources, lacking = [], []
    for file, report in files:
        headers, settings = [column.name for column in report.columns], file.settings.for_header(name)[1]
        matches = matching_columns(name, headers)
        if len(matches) > 1 or (matches and headers.count(matches[0]) > 1):
            raise Refusal(Code.DUPLICATE_HEADER, name, f"{file.name} has it twice. Rename one.")
        lacking += [file.name] * bool(headers and not matches and not settings.optional)
        # In these files alone may a column with decimal commas have been stored as numbers.
        form = CellForm(settings, report.format.startswith(_WITH_DECIMAL_COMMAS), file.settings.date_order)
        sources.append(_Source(headers.index(matches[0]) if matches else None, kind, form))
    if all(source.place is None for source in sources):
        raise Refusal(Code.UNKNOWN_COLUMN, name)
    if lacking:
        raise Refusal(
            Code.PARTIAL_COLUMN, name, f"{lacking[0]} has no column `{name}`. See `optional` in dataset.yaml."
        )
    return sources
