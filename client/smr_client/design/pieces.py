"""A piece is a run of one file's rows, small enough for memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from smr_common.formula.values import Values


class Piece(Protocol):
    @property
    def file(self) -> int: ...

    @property
    def rows(self) -> int: ...

    def columns(self) -> Mapping[str, Values]:
        """Return the model's columns, by the names that the model uses."""

    def locate(self, row: int) -> str: ...


@dataclass(frozen=True)
class MemoryPiece:
    values: Mapping[str, Values]
    rows: int
    file: int = 0

    def columns(self) -> Mapping[str, Values]:
        return self.values

    def locate(self, row: int) -> str:
        return f"row {row + 1}"
