"""A model's rows in compact form: a factor is a code, never a run of dummy columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from smr_client.design.hashing import Hashes
from smr_common.arrays import Floats, Ints


@dataclass(frozen=True)
class Rows:
    """The last axis of every array runs over rows."""

    numbers: Floats  # (the design's numbers, rows)
    codes: Ints  # (the design's factors, rows)
    y: Floats
    weight: Floats | None = None
    category: Ints | None = None  # A hash of the --by columns; kept only until the rows are partitioned.
    units: Hashes | None = None  # Each row's person; None where each row is one.

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(*(None if array is None else array[..., rows] for array in vars(self).values()))  # type: ignore[arg-type]

    def take(self, rows: Ints) -> "Rows":
        return Rows(*(None if a is None else a.take(rows, axis=-1, mode="clip") for a in vars(self).values()))  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        arrays = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(None if group[0] is None else np.concatenate(group, axis=-1) for group in arrays))  # type: ignore[arg-type]

    @property
    def prior(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight


@dataclass(frozen=True)
class Columns:
    """Rows whose numbers may be separate arrays, so that those which lie in the cache need no copy."""

    numbers: Floats | list[Floats]
    rest: Rows  # Its own `numbers` do not count.

    def __getitem__(self, rows: slice) -> "Columns":
        numbers = [column[rows] for column in self.numbers] if isinstance(self.numbers, list) else self.numbers[:, rows]
        return Columns(numbers, self.rest[rows])

    def columns(self) -> "Columns":
        return self

    def load(self) -> Rows:
        return replace(self.rest, numbers=np.reshape(self.numbers, (len(self.numbers), len(self.rest))))
