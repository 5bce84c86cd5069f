"""Arrays that took long to work out, kept across restarts. Whatever is lost or damaged is simply not found.

A record is a folder: an index, and one file for each array, named by its digest. So an array that a record keeps from
one version to the next is written once, and nothing needs flushing to disk.
"""

import hashlib
import json
import shutil
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from smr_client.cache.disk import write_whole
from smr_common import __version__
from smr_common.refusals import Refusal

_INDEX = "index"
_RECORDS_KEPT = 160


class ArrayStore:
    def __init__(self, folder: Callable[[], Path], room: Callable[[], int]) -> None:
        """`folder` makes the folder if it is missing. `room` gives the bytes that may still be written."""
        self._folder, self._room = folder, room
        self._digested: WeakValueDictionary[str, NDArray[Any]] = WeakValueDictionary()
        self._lock = threading.Lock()

    def load(self, key: str) -> tuple[Any, list[NDArray[Any]]] | None:
        """Return the notes and the arrays that this release last saved under the key."""
        with self._lock, suppress(OSError, Refusal):
            record = self._record(key)
            try:
                digest, _, text = (record / _INDEX).read_bytes().partition(b"\n")
                notes, listed = json.loads(_checked(record.name.encode() + text, digest.decode())[len(record.name) :])
                return notes, [self._read(record / name, kind, shape) for name, kind, shape in listed]
            except (OSError, ValueError):
                shutil.rmtree(record, ignore_errors=True)
        return None

    def save(self, key: str, notes: Any, arrays: Sequence[NDArray[Any]]) -> None:
        """The notes must fit JSON, and the arrays must never change. Without room, the record stays as it was."""
        with self._lock, suppress(OSError, Refusal):
            record, known = self._record(key), {id(array): name for name, array in self._digested.items()}
            names = [known.get(id(array)) or _digest(array.tobytes()) for array in arrays]
            named = dict(zip(names, arrays, strict=True))
            self._digested.update(named)
            listed = [(name, array.dtype.str, array.shape) for name, array in zip(names, arrays, strict=True)]
            text = json.dumps([notes, listed]).encode()
            index = _digest(record.name.encode() + text).encode() + b"\n" + text
            new = [name for name in named if not (record / name).exists()]
            if len(index) + sum(named[name].nbytes for name in new) > self._room():
                return
            record.mkdir(mode=0o700, exist_ok=True)
            for name in new:
                write_whole(record / name, named[name].tobytes())
            write_whole(record / _INDEX, index)
            for path in record.iterdir():
                if path.name not in (_INDEX, *named):
                    path.unlink()
            for old in sorted(record.parent.iterdir(), key=lambda path: path.stat().st_mtime)[:-_RECORDS_KEPT]:
                shutil.rmtree(old)

    def _record(self, key: str) -> Path:
        return self._folder() / _digest(ascii((__version__, key)).encode())

    def _read(self, path: Path, kind: str, shape: Sequence[int]) -> NDArray[Any]:
        array = self._digested[path.name] = np.frombuffer(_checked(path.read_bytes(), path.name), kind).reshape(shape)
        return array


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _checked(data: bytes, digest: str) -> bytes:
    if _digest(data) != digest:
        raise ValueError("The file is damaged.")
    return data
