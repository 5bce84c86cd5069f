"""Pieces as memory-mapped Arrow files."""

import json
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from smr_client.cache.disk import write_whole, writing_to
from smr_client.cache.fingerprints import fingerprints
from smr_client.design.hashing import Hashes
from smr_client.design.people import units_of
from smr_client.design.sketches import Sketch, sketch_of, sketches_from
from smr_client.reading.catalogue import SiteColumn
from smr_client.reading.conversion import convert, nothing, unscaled
from smr_client.reading.files import locate
from smr_client.reading.folder import DataFile
from smr_client.reading.reports import ColumnReport, FileReport
from smr_common.arrays import Bools, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.values import Numbers, Values
from smr_common.refusals import Code, Refusal

_BOUNDS = b"bounds"


def write_piece(folder: Path, batch: pa.RecordBatch) -> tuple[str, int]:
    """Return the new file's name and its size. The bounds of plain columns go with it, and save every job a pass."""
    batch = batch.replace_schema_metadata({_BOUNDS: json.dumps([_bounds(column) for column in batch.columns])})
    name = f"{uuid.uuid4().hex}.arrow"
    with writing_to(folder), pa.OSFile(str(folder / name), "wb") as sink:
        with pa.ipc.new_file(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return name, sink.tell()


def _bounds(column: pa.Array) -> tuple[float, float] | None:
    if column.type != pa.float64() or column.null_count or not len(column):
        return None
    data = column.to_numpy()
    bounds = float(data.min()), float(data.max())
    return bounds if np.isfinite(bounds).all() else None


class PieceFile:
    """All of a job's passes share one mapping, so that each page faults once. It is not sent to other processes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._views: dict[tuple[int, ColumnKind], Values] = {}

    def __reduce__(self) -> tuple[type["PieceFile"], tuple[Path]]:
        return PieceFile, (self.path,)

    @cached_property
    def _mapped(self) -> pa.Buffer:
        with pa.memory_map(str(self.path)) as mapped:
            return mapped.read_buffer()

    @cached_property
    def batch(self) -> pa.RecordBatch:
        return pa.ipc.open_file(self._mapped).get_batch(0)

    @cached_property
    def _bounds(self) -> list[list[float] | None]:
        stored = (self.batch.schema.metadata or {}).get(_BOUNDS)
        return json.loads(stored) if stored else [None] * self.batch.num_columns

    def values(self, at: int, report: ColumnReport, column: SiteColumn) -> Values:
        kind = column.kind
        if values := self._views.get((at, kind)):
            return values
        values = convert(self.batch.column(at), report, kind, column.coding)
        if isinstance(values, Numbers) and self.position_of(values.data) is not None:
            bounds = self._bounds[at]
            values = self._views[at, kind] = replace(values, bounds=(bounds[0], bounds[1]) if bounds else None)
        return values

    def position_of(self, array: NDArray[Any]) -> int | None:
        """Return where in the file the array lies, if it is a view of that."""
        position = int(array.ctypes.data - self._mapped.address)
        return position if array.flags.c_contiguous and 0 <= position <= self._mapped.size - array.nbytes else None


@dataclass(frozen=True)
class CachedPiece:
    stored: PieceFile
    file: int
    rows: int
    first_row: int
    source: DataFile
    report: FileReport
    wanted: dict[str, SiteColumn]  # By the model's name.
    unit: SiteColumn | None = None  # The column that tells people apart.
    usual: "CachedPiece | None" = None  # Under a study's unit, the piece as any other job has it.

    def columns(self) -> Mapping[str, Values]:
        return {name: self._values(column) for name, column in self.wanted.items()}

    def _values(self, column: SiteColumn) -> Values:
        at = column.places.get(self.source.name)
        if at is None:
            return nothing(self.rows, column.kind, column.coding)
        return self.stored.values(at, self.report.columns[at], column)

    def units(self) -> Hashes | None:
        return self._units

    @property
    def _unit_tag(self) -> str:
        """Studies may name different columns."""
        assert self.unit
        return f"{self.unit.places.get(self.source.name)}.{self.unit.kind}"

    @cached_property
    def _units(self) -> Hashes | None:
        if self.unit is None:
            return None
        path = self.stored.path.with_suffix(f".{self._unit_tag}.units")
        with suppress(OSError, ValueError):
            return np.asarray(np.memmap(path, np.uint64, "r", shape=self.rows))
        at = self.unit.places.get(self.source.name)
        values = nothing(self.rows, self.unit.kind)
        if at is not None:
            values = unscaled(self.stored.batch.column(at), self.report.columns[at], self.unit.kind, self.unit.coding)
        if (missing := values.missing()).any():
            advice = "Fill it in, or remove the row: a row of nobody's cannot be protected."
            detail = f"{self.locate(int(missing.argmax()))} has no value in the `unit` column. {advice}"
            raise Refusal(Code.BAD_DATASET_FILE, detail=detail)
        units = units_of(values)
        write_whole(path, units.tobytes())
        return units

    def locate(self, row: int) -> str:
        return locate(self.source, self.first_row + row)

    def fingerprints(self, rows: Ints) -> Hashes:
        return fingerprints(self.stored.batch.take(rows), self.report.columns)

    def sketches(self, excluded: Bools | None) -> tuple[Sketch, Sketch]:
        """Return the sketch of all rows, and of those not excluded."""
        if self.usual:
            whole, covered = map(np.hstack, zip(self.usual.sketches(excluded), self._sketches(excluded), strict=True))
            return whole, covered
        return self._sketches(excluded)

    def _sketches(self, excluded: Bools | None) -> tuple[Sketch, Sketch]:
        units = self.units()
        path = self.stored.path.with_suffix(f".{self._unit_tag}.sketch" if self.unit else ".sketch")
        try:
            (whole,) = sketches_from(path.read_bytes())
        except (OSError, ValueError):
            whole = sketch_of(fingerprints(self.stored.batch, self.report.columns), units)
            with writing_to(path.parent):
                path.write_bytes(whole.tobytes())
        if excluded is None:
            return whole, whole
        left_out = self.stored.batch.take(np.flatnonzero(excluded))
        theirs = None if units is None else units[excluded]
        return whole, whole - sketch_of(fingerprints(left_out, self.report.columns), theirs)
