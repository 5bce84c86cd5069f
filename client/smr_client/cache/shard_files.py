"""A job's shards as memory-mapped files."""

import mmap
import uuid
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from smr_client.cache.disk import writing_to
from smr_client.design.rows import Rows

_ALIGN = 64


@dataclass(frozen=True)
class _InFile:
    path: Path
    arrays: dict[str, tuple[str, tuple[int, ...], int]]  # Type, shape and position.

    def load(self) -> Rows:
        with self.path.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        arrays = {
            name: np.frombuffer(mapped, kind, prod(shape), position).reshape(shape)
            for name, (kind, shape, position) in self.arrays.items()
        }
        return Rows(**arrays)


@dataclass(frozen=True)
class FileShardStore:
    folder: Path

    def put(self, rows: Rows) -> _InFile:
        path = self.folder / f"{uuid.uuid4().hex}.rows"
        arrays = {}
        with writing_to(self.folder), path.open("wb") as file:
            for name, array in vars(rows).items():
                if array is not None:
                    arrays[name] = array.dtype.str, array.shape, file.tell()
                    file.write(np.ascontiguousarray(array).reshape(-1).data)
                    file.write(bytes(-file.tell() % _ALIGN))
        return _InFile(path, arrays)
