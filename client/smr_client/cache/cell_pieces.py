"""A snapshot's pieces for a job with noise. Only headers and dataset.yaml can cause a refusal here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from smr_client.reading.scaling import Scaling
from smr_client.reading.single_cells import CellForm, read_cells, read_scaled_cells
from smr_common.formula.columns import ColumnKind, matching_columns
from smr_common.formula.tree import Expr
from smr_common.formula.usage import is_compared_with_number, is_only_ordered
from smr_common.formula.values import Values
from smr_common.refusals import Code, Refusal

_WITH_DECIMAL_COMMAS = tuple(name for separator, name in NAMES.items() if separator != ",")


@dataclass(frozen=True)
class _Source:
    place: int | None  # None if this file lacks the column.
    kind: ColumnKind
    form: CellForm
    scaling: Scaling | None

    def read(self, batch: pa.RecordBatch) -> Values:
        if self.place is None:
            return nothing(len(batch), self.kind)
        if self.scaling:
            return read_scaled_cells(batch.column(self.place), self.kind, self.form, self.scaling)
        return read_cells(batch.column(self.place), self.kind, self.form)


@dataclass(frozen=True)
class CellPiece:
    path: Path | None  # None for the one empty piece of files without rows.
    rows: int
    sources: Mapping[str, _Source]
    unit: _Source | None

    def load(self) -> MemoryPiece:
        """A row of nobody's is left out."""
        if self.path is None:
            values = {name: nothing(0, source.kind) for name, source in self.sources.items()}
            return MemoryPiece(values, 0, people=np.zeros(0, np.uint64) if self.unit else None)
        with pa.memory_map(str(self.path)) as mapped:
            batch = pa.ipc.open_file(mapped).get_batch(0)
        values = {name: source.read(batch) for name, source in self.sources.items()}
        if self.unit is None:
            return MemoryPiece(values, self.rows)
        people = self.unit.read(batch)
        kept = np.flatnonzero(~people.missing())
        values = {name: own.take(kept) for name, own in values.items()}
        return MemoryPiece(values, len(kept), people=units_of(people.take(kept)))


def cell_pieces(snapshot: Snapshot, kinds: Mapping[str, ColumnKind], uses: Sequence[Expr]) -> list[CellPiece]:
    """`uses` are the job's expressions."""
    assert all(file.cell_by_cell for file in snapshot.folder.files)
    files = [(file, entry.report) for file, (_, entry) in zip(snapshot.folder.files, snapshot.entries, strict=True)]
    sources = {name: _sources(files, name, kind, uses) for name, kind in kinds.items()}
    unit = snapshot.unit
    try:
        units = [replace(own, scaling=None) for own in _sources(files, unit, ColumnKind.TEXT, ())] if unit else None
    except Refusal:  # Its name may be one that the policy denies.
        raise Refusal(Code.BAD_DATASET_FILE, detail=f"`unit: {unit}` names no single column of every file.") from None
    stored: list[tuple[int, Path | None, int]] = [
        (at, path / name, rows) for at, (path, entry) in enumerate(snapshot.entries) for name, _, rows in entry.pieces
    ]
    return [
        CellPiece(path, rows, {key: own[at] for key, own in sources.items()}, units[at] if units else None)
        for at, path, rows in stored or [(0, None, 0)]
    ]


def _sources(
    files: list[tuple[DataFile, FileReport]], name: str, kind: ColumnKind, uses: Sequence[Expr]
) -> list[_Source]:
    sources, lacking = [], []
    wants_codes = any(is_compared_with_number(name, expr) for expr in uses)
    keeps_open_ends = all(is_only_ordered(name, expr) for expr in uses)
    for file, report in files:
        headers, settings = [column.name for column in report.columns], file.settings.for_header(name)[1]
        matches = matching_columns(name, headers)
        if len(matches) > 1 or (matches and headers.count(matches[0]) > 1):
            raise Refusal(Code.DUPLICATE_HEADER, name, f"{file.name} has it twice. Rename one.")
        lacking += [file.name] * bool(headers and not matches and not settings.optional)
        place = headers.index(matches[0]) if matches else None
        form = CellForm(
            settings.for_strict_text() if place is not None and report.columns[place].is_strict else settings,
            comma_is_decimal=report.format.startswith(_WITH_DECIMAL_COMMAS),
            date_order=file.settings.date_order,
            is_typed=file.format in ("parquet", "arrow", "statistics"),
            codes={} if place is None else report.columns[place].codes,
            wants_codes=wants_codes,
            keeps_open_ends=keeps_open_ends,
        )
        scaling = None if place is None else report.columns[place].scaling
        if scaling and kind is ColumnKind.DATE:
            raise Refusal(Code.WRONG_KIND, name, "With `scale` or `offset` in dataset.yaml it is a number, not a date.")
        sources.append(_Source(place, kind, form, scaling))
    if all(source.place is None for source in sources):
        detail = "A job with noise takes the first line for the header, unless dataset.yaml has a `header_row`."
        raise Refusal(Code.UNKNOWN_COLUMN, name, detail)
    if lacking:
        raise Refusal(
            Code.PARTIAL_COLUMN, name, f"{lacking[0]} has no column `{name}`. See `optional` in dataset.yaml."
        )
    return sources
