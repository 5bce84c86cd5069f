"""One pass over the rows: the sketches of some vectors, and what else the guard wants from the same evaluation."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod

import numpy as np

from smr_client.design.hashing import Hashes, hash_text
from smr_client.design.pieces import Piece
from smr_client.executors import Executor
from smr_client.guard.adding import Adding, add_small, together
from smr_client.guard.buckets import Buckets
from smr_client.guard.syntax import is_factor, names
from smr_client.guard.tiles import HUGE, PlacedPiece, Tile
from smr_client.guard.vectors import ALL_ROWS, Subset, Vector
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.levels import fixed_levels
from smr_common.formula.signatures import width_of
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor, as_factor

TILE_ROWS = 2**15
_SAMPLE_ROWS = 2**12
_LEVEL_SLOTS = 2**12
MOST_LEVELS = 1_000

Wanted = tuple[Subset, Vector]  # A vector, further cut down to a subset.


@dataclass(frozen=True)
class SiteRows:
    site: str
    pieces: Callable[[Sequence[str]], Sequence[Piece]]  # It leaves out a column that cannot be read.
    executor: Executor
    has_units: bool

    def digest(self) -> bytes:
        """Return what changes with any value, but not with a file's name or time."""
        return np.sum([piece.sketches(None)[0] for piece in self.pieces(())], axis=0).tobytes()

    def fingerprints(self, rows: Ints) -> Hashes:
        found = [np.zeros(0, dtype=np.uint64)]
        for placed in self.placed(()) if len(rows) else ():
            if len(own := rows[(rows >= placed.first) & (rows < placed.first + placed.piece.rows)]):
                found.append(placed.piece.fingerprints(own - placed.first))
        return np.concatenate(found)

    def placed(self, exprs: Iterable[Expr]) -> list[PlacedPiece]:
        pieces = self.pieces(sorted(names(*exprs)))
        firsts = np.cumsum([0, *(piece.rows for piece in pieces)]).tolist()
        return [
            PlacedPiece(piece, first, self.site) for piece, first in zip(pieces, firsts, strict=False) if piece.rows
        ]


@dataclass
class Sketched:
    sketches: dict[Wanted, Floats] = field(default_factory=dict)  # Each is (its columns, buckets).
    samples: dict[tuple[Subset, Expr], list[Floats]] = field(default_factory=dict)  # With the least and the greatest.
    bitmaps: dict[Subset, list[bytes]] = field(default_factory=dict)  # One for each piece.

    def add(self, other: "Sketched") -> None:
        with np.errstate(all="ignore"):
            self.sketches |= {key: self.sketches.get(key, 0) + sketch for key, sketch in other.sketches.items()}
        for key, sample in other.samples.items():
            self.samples.setdefault(key, []).extend(sample)
        for subset, bits in other.bitmaps.items():
            self.bitmaps.setdefault(subset, []).extend(bits)

    def digest(self, subset: Subset) -> bytes:
        return hashlib.blake2b(b"".join(self.bitmaps.get(subset, ()))).digest()

    def sample(self, subset: Subset, expr: Expr) -> Floats:
        """Return (columns, rows): evenly spaced rows, then each column's least and greatest value."""
        tiles = self.samples.get((subset, expr))
        if not tiles:
            return np.zeros((width_of(expr), 0))
        every = np.hstack(tiles)
        return np.column_stack([*(tile[:, :-2] for tile in tiles), every.min(axis=1), every.max(axis=1)])


@dataclass(frozen=True)
class _Pass:
    wanted: Sequence[Wanted]
    sampled: Sequence[tuple[Subset, Expr]]
    mapped: Sequence[Subset]
    levels: Mapping[Expr, Ints]
    buckets: Buckets
    stride: int


def sketch(
    rows: SiteRows,
    buckets: Buckets,
    wanted: Sequence[Wanted],
    sampled: Sequence[tuple[Subset, Expr]] = (),
    mapped: Sequence[Subset] = (),
) -> Adding[Sketched]:
    """Every member of a pool gets sketches of the same shapes, but for their buckets."""
    factors = sorted({expr for _, vector in wanted for expr in vector.factors if is_factor(expr)}, key=repr)
    levels = dict(zip(factors, (yield from together([_levels(rows, expr) for expr in factors])), strict=True))
    vectors = [*map(Vector, {*mapped, *(subset for subset, _ in wanted)}), *(vector for _, vector in wanted)]
    pieces = rows.placed([*(expr for vector in vectors for expr in vector.expressions), *(e for _, e in sampled)])
    stride = 1 + sum(placed.piece.rows for placed in pieces) // _SAMPLE_ROWS
    found = Sketched()
    for part in rows.executor.map(
        partial(_sketch_piece, _Pass(wanted, sampled, mapped, levels, buckets, stride)), pieces
    ):
        found.add(part)
    for key in wanted:
        width = prod(len(levels[expr]) if expr in levels else width_of(expr) for expr in key[1].factors)
        own = found.sketches.get(key, np.zeros((width, buckets.count)))
        found.sketches[key] = np.nan_to_num(own, nan=HUGE, posinf=HUGE, neginf=-HUGE)
    return found


def _slots(expr: Expr, factor: Factor) -> Ints:
    """Return a number for each label that is the same at every member."""
    if known := fixed_levels(expr):
        place = {label: slot for slot, label in enumerate(known)}
        return np.array([place.get(label, -1) for label in factor.labels], dtype=np.intp)
    return np.array([(hash_text(label) >> 1) % _LEVEL_SLOTS for label in factor.labels], dtype=np.intp)


def _levels(rows: SiteRows, expr: Expr) -> Adding[Ints]:
    if known := fixed_levels(expr):
        return np.arange(len(known))
    used = np.zeros(_LEVEL_SLOTS, dtype=bool)
    for slots in rows.executor.map(partial(_used_slots, expr), rows.placed([expr])):
        used[slots] = True
    return np.flatnonzero((yield from add_small(used)))[:MOST_LEVELS]


def _used_slots(expr: Expr, placed: PlacedPiece) -> Ints:
    factor = as_factor(next(placed.tiles(placed.piece.rows)).values(expr))
    return _slots(expr, factor)[np.bincount(factor.codes.astype(np.intp) + 1)[1:].nonzero()]


def _sketch_piece(work: _Pass, placed: PlacedPiece) -> Sketched:
    found = Sketched()
    for tile in placed.tiles(TILE_ROWS if work.wanted else placed.piece.rows):
        with np.errstate(all="ignore"):
            found.add(_sketch_tile(work, tile))
    found.bitmaps = {subset: [b"".join(bits)] for subset, bits in found.bitmaps.items()}
    return found


def _sketch_tile(work: _Pass, tile: Tile) -> Sketched:
    found = Sketched()
    for subset in work.mapped:
        chosen = tile.subset(subset)
        found.bitmaps[subset] = [np.packbits(np.ones(tile.rows, dtype=bool) if chosen is None else chosen).tobytes()]
    if not work.wanted:
        return found
    weights, add = work.buckets.adder(tile)
    ones = np.ones((1, tile.rows))
    weights_on: dict[tuple[Subset, ...], Floats] = {(): weights}
    columns: dict[Expr, Floats] = {}
    done: dict[tuple[tuple[Subset, ...], tuple[Expr, ...]], Floats] = {}

    def columns_of(expr: Expr) -> Floats:
        if expr not in columns and expr in work.levels:
            factor = as_factor(tile.values(expr))
            slots = np.append(_slots(expr, factor), -1).take(factor.codes, mode="wrap")
            columns[expr] = (slots == work.levels[expr][:, None]).astype(np.float64)
        elif expr not in columns:
            columns[expr] = tile.numbers(expr)
        return columns[expr]

    def times(left: Floats, factors: tuple[Expr, ...]) -> Iterator[Floats]:
        for column in columns_of(factors[0]) if factors else ones:
            yield from times(left * column, factors[1:]) if factors[1:] else [add(left, column)]

    for subset, vector in work.wanted:
        cuts = tuple(each for each in (subset, vector.rows) if each is not ALL_ROWS and tile.subset(each) is not None)
        if cuts not in weights_on:
            weights_on[cuts] = weights * np.logical_and.reduce([tile.subset(each) for each in cuts])
        if (key := (cuts, vector.factors)) not in done:
            done[key] = np.array([*times(weights_on[cuts], vector.factors)]).reshape(-1, work.buckets.count)
        found.sketches[subset, vector] = done[key]
    for subset, expr in work.sampled:
        if (values := _on(tile.subset(subset), columns_of(expr))).size:
            ends = values.min(axis=1), values.max(axis=1)
            found.samples[subset, expr] = [np.column_stack([values[:, :: work.stride], *ends])]
    return found


def _on(rows: Bools | None, values: Floats) -> Floats:
    return values if rows is None else values.compress(rows, axis=1)
