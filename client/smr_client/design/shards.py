"""A shard is a piece's rows, sorted so that each cell of the partition is one run, or as one run in their own order."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.pieces import Piece
from smr_client.design.rows import Columns, Rows
from smr_common.arrays import Floats, Ints

ArrayT = TypeVar("ArrayT", Floats, Ints, Hashes)


class StoredRows(Protocol):
    def load(self) -> Rows: ...

    def columns(self) -> Columns: ...


class ShardStore(Protocol):
    """Where a job keeps its rows between rounds. They stay as they are if the site's files change."""

    def put(self, rows: Rows) -> StoredRows: ...

    def put_in_place(self, columns: Columns, piece: Piece) -> StoredRows:
        """Keep rows made from the piece, with no copy of an array that is one of its columns."""


class MemoryShardStore:
    def put(self, rows: Rows) -> StoredRows:
        return Columns(rows.numbers, rows)

    def put_in_place(self, columns: Columns, piece: Piece) -> StoredRows:
        return columns


@dataclass(frozen=True)
class Shard:
    stored: StoredRows
    starts: Ints  # The first row of each run.
    labels: Ints  # What each run belongs to: a partition's key, a cell or a block.

    @classmethod
    def of_one_run(cls, stored: StoredRows) -> "Shard":
        return cls(stored, np.zeros(1, dtype=np.intp), np.zeros(1, dtype=np.intp))

    def tiles(self, size: int) -> Iterator[tuple[Rows, Ints, Ints]]:
        """Yield rows that fit the processor's cache, with the starts and labels of the runs among them."""
        for columns, starts, labels in self.column_tiles(size):
            yield columns.load(), starts, labels

    def column_tiles(self, size: int) -> Iterator[tuple[Columns, Ints, Ints]]:
        columns = self.stored.columns()
        for begin in range(0, len(columns.rest), size):
            starts, labels = self.starts, self.labels
            if len(starts) > 1:
                first = int(starts.searchsorted(begin, side="right")) - 1
                runs = slice(first, int(starts.searchsorted(begin + size)))
                starts, labels = np.maximum(starts[runs] - begin, 0), labels[runs]
            yield columns[begin : begin + size], starts, labels


def sort_rows(rows: Rows, keys: Ints) -> tuple[Rows, Ints, Ints]:
    """Return the rows in the order of their keys, and the start and key of each run."""
    order = np.argsort(keys, kind="stable")
    ordered = keys.take(order)
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    # Reading in order and writing to a few hundred runs is twice as quick as gathering each run.
    places = np.empty_like(order)
    places[order] = np.arange(len(order))

    def moved(array: ArrayT) -> ArrayT:
        result = np.empty_like(array, order="C")
        for target, source in zip(np.atleast_2d(result), np.atleast_2d(array), strict=True):
            target[places] = source
        return result

    weight = None if rows.weight is None else moved(rows.weight)
    units = None if rows.units is None else moved(rows.units)
    return Rows(moved(rows.numbers), moved(rows.codes), moved(rows.y), weight, None, units), starts, ordered[starts]
