"""What the rules need to know about the rows behind a release. None of it leaves the site or its pool.

No field that a rule reads has a default, so a release cannot be built with some of its evidence forgotten. Counts and
totals add across blocks, shards and sites, and in a pool they are the pool's. `largest` and `leverage` are maxima,
which do not add: each member tests its own. Where a site's rows name their people, a count is of distinct people, and
`largest` is the most that one person's rows hold together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from smr_common.arrays import Floats


@dataclass(frozen=True)
class Cells:
    """Counts, of any shape, that must each be 0 or at least `min_cell_rows`."""

    name: str  # The variable, as the job spells it.
    counts: Floats


@dataclass(frozen=True)
class Load:
    """A weight, never negative, that no row may dominate. Both arrays have one entry for each released sum."""

    name: str
    total: Floats
    largest: Floats


@dataclass(frozen=True)
class SquaredLoad(Load):
    """Squares, as in a sandwich. One row may hold `max_leverage` of them, not just `max_row_share`."""


@dataclass(frozen=True)
class Leverage:
    parameters: int
    largest: float
    term: str  # The one that does most to cause it.


@dataclass(frozen=True, kw_only=True)
class Evidence:
    rows: Floats  # Of each block. Each must reach `min_block_rows`.
    cells: Sequence[Cells]
    loads: Sequence[Load]
    leverage: Leverage | None  # None only if no sum involves a design matrix.
    records: Floats | None = None  # What representatives may claim of each block, if that is not `rows`.
