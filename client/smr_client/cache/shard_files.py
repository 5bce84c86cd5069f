"""A job's shards as memory-mapped files."""

import mmap
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smr_client.cache.arrow_files import CachedPiece, PieceFile
from smr_client.cache.disk import writing_to
from smr_client.design.pieces import Piece
from smr_client.design.rows import Columns, Rows

_ALIGN = 64


@dataclass(frozen=True)
class _Array:
    path: Path
    kind: str
    shape: tuple[int, ...]
    position: int


@dataclass(frozen=True)
class _InFiles:
    arrays: dict[str, _Array]  # The fields of `Rows`.
    numbers: list[_Array] | None  # Set if they are separate.

    def load(self) -> Rows:
        return self.columns().load()

    def columns(self) -> Columns:
        mapped = {path: _map(path) for path in {array.path for array in (*self.arrays.values(), *(self.numbers or ()))}}

        def read(array: _Array) -> NDArray[Any]:
            return np.frombuffer(mapped[array.path], array.kind, prod(array.shape), array.position).reshape(array.shape)

        rows = Rows(**{name: read(array) for name, array in self.arrays.items()})
        return Columns(rows.numbers if self.numbers is None else list(map(read, self.numbers)), rows)


def _map(path: Path) -> mmap.mmap | bytes:
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if os.fstat(file.fileno()).st_size else b""


@dataclass(frozen=True)
class FileShardStore:
    folder: Path

    def put(self, rows: Rows) -> _InFiles:
        return self._write(rows, None, None)

    def put_in_place(self, columns: Columns, piece: Piece) -> _InFiles:
        return self._write(
            columns.rest, list(columns.numbers), piece.stored if isinstance(piece, CachedPiece) else None
        )

    def _write(self, rows: Rows, numbers: list[NDArray[Any]] | None, piece: PieceFile | None) -> _InFiles:
        path = self.folder / f"{uuid.uuid4().hex}.rows"
        link = path.with_suffix(".link")  # It keeps the piece for the job if the cache drops it.
        with suppress(OSError):
            if piece:
                os.link(piece.path, link)
        linked = piece if link.exists() else None
        with writing_to(self.folder), path.open("wb") as file:

            def place(array: NDArray[Any]) -> _Array:
                if linked and (position := linked.position_of(array)) is not None:
                    return _Array(link, array.dtype.str, array.shape, position)
                placed = _Array(path, array.dtype.str, array.shape, file.tell())
                file.write(np.ascontiguousarray(array).reshape(-1).data)
                file.write(bytes(-file.tell() % _ALIGN))
                return placed

            arrays = {name: place(array) for name, array in vars(rows).items() if array is not None}
            return _InFiles(arrays, None if numbers is None else list(map(place, numbers)))
