"""A piece is a run of one file's rows, small enough for memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from smr_client.design.hashing import Hashes, scramble
from smr_client.design.sketches import Sketch, sketch_of
from smr_common.arrays import Bools, Ints
from smr_common.formula.values import Values


class Piece(Protocol):
    @property
    def file(self) -> int: ...

    @property
    def rows(self) -> int: ...

    def columns(self) -> Mapping[str, Values]:
        """Return the model's columns, by the names that the model uses."""

    def units(self) -> Hashes | None:
        """Return each row's person, or None where each row is one."""

    def locate(self, row: int) -> str: ...

    def fingerprints(self, rows: Ints) -> Hashes:
        """Return what these rows are known by."""

    def sketches(self, excluded: Bools | None) -> tuple[Sketch, Sketch]:
        """Return the sketch of all rows, and of those not excluded."""


@dataclass(frozen=True)
class MemoryPiece:
    values: Mapping[str, Values]
    rows: int
    file: int = 0
    people: Hashes | None = None

    def columns(self) -> Mapping[str, Values]:
        return self.values

    def units(self) -> Hashes | None:
        return self.people

    def locate(self, row: int) -> str:
        return f"row {row + 1}"

    def fingerprints(self, rows: Ints) -> Hashes:
        return scramble(rows.astype(np.uint64) + np.uint64(1 + (self.file << 40)))

    def sketches(self, excluded: Bools | None) -> tuple[Sketch, Sketch]:
        """A row is known by its place."""
        rows = scramble(np.arange(1, self.rows + 1, dtype=np.uint64) + np.uint64(self.file << 40))
        kept = slice(None) if excluded is None else ~excluded
        return sketch_of(rows, self.people), sketch_of(rows[kept], None if self.people is None else self.people[kept])
