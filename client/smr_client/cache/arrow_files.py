"""Pieces as memory-mapped Arrow files."""

import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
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
from smr_client.reading.conversion import convert, nothing
from smr_client.reading.files import locate
from smr_client.reading.folder import DataFile
from smr_client.reading.reports import FileReport
from smr_common.arrays import Bools, Ints
from smr_common.formula.columns import Kind
from smr_common.formula.values import Values
from smr_common.refusals import Code, Refusal


def write_piece(folder: Path, batch: pa.RecordBatch) -> tuple[str, int]:
    """Return the new file's name and its size."""
    name = f"{uuid.uuid4().hex}.arrow"
    with writing_to(folder), pa.OSFile(str(folder / name), "wb") as sink:
        with pa.ipc.new_file(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return name, sink.tell()


@dataclass(frozen=True)
class CachedPiece:
    path: Path
    file: int
    rows: int
    first_row: int
    source: DataFile
    report: FileReport
    wanted: dict[str, tuple[int | None, Kind]]  # By the model's name: the column's place, and its kind.
    unit: tuple[int | None, Kind] | None = None  # The same of the column that tells people apart.

    @cached_property  # Mapping it for each pass would fault each page in again.
    def _mapped(self) -> pa.Buffer:
        with pa.memory_map(str(self.path)) as mapped:
            return mapped.read_buffer()

    @cached_property
    def _batch(self) -> pa.RecordBatch:
        return pa.ipc.open_file(self._mapped).get_batch(0)

    def position_of(self, array: NDArray[Any]) -> int | None:
        """Return where in the piece's file the array lies, if it is a view of that."""
        position = int(array.ctypes.data - self._mapped.address)
        return position if array.flags.c_contiguous and 0 <= position <= self._mapped.size - array.nbytes else None

    def columns(self) -> Mapping[str, Values]:
        batch = self._batch
        return {
            name: nothing(self.rows, kind) if at is None else convert(batch.column(at), self.report.columns[at], kind)
            for name, (at, kind) in self.wanted.items()
        }

    def units(self) -> Hashes | None:
        return self._units

    @cached_property
    def _units(self) -> Hashes | None:
        if self.unit is None:
            return None
        at, kind = self.unit
        path = self.path.with_suffix(f".{kind}.units")
        with suppress(OSError, ValueError):
            return np.asarray(np.memmap(path, np.uint64, "r", shape=self.rows))
        values = (
            nothing(self.rows, kind) if at is None else convert(self._batch.column(at), self.report.columns[at], kind)
        )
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
        return fingerprints(self._batch.take(rows), self.report.columns)

    def sketches(self, excluded: Bools | None) -> tuple[Sketch, Sketch]:
        """Return the sketch of all rows, and of those not excluded."""
        units = self.units()
        path = self.path.with_suffix(f".{self.unit[1]}.sketch" if self.unit else ".sketch")
        try:
            (whole,) = sketches_from(path.read_bytes())
        except (OSError, ValueError):
            whole = sketch_of(fingerprints(self._batch, self.report.columns), units)
            with writing_to(path.parent):
                path.write_bytes(whole.tobytes())
        if excluded is None:
            return whole, whole
        left_out = self._batch.take(np.flatnonzero(excluded))
        theirs = None if units is None else units[excluded]
        return whole, whole - sketch_of(fingerprints(left_out, self.report.columns), theirs)
