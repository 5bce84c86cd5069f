"""One pass over the rows: the sketches of some vectors, and what else the guard wants from the same evaluation."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product
from math import prod

import numpy as np

from smr_client.design.hashing import Hashes, hash_text, scramble
from smr_client.design.pieces import Piece
from smr_client.design.sketches import halves
from smr_client.executors import Executor
from smr_client.guard.adding import Adding, add_small, together
from smr_client.guard.buckets import Buckets
from smr_client.guard.indicators import Indicator
from smr_client.guard.syntax import is_factor, names
from smr_client.guard.tallies import Tabulation, Tally
from smr_client.guard.tiles import HUGE, PlacedPiece, Tile
from smr_client.guard.vectors import Subset, Vector
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.levels import fixed_levels
from smr_common.formula.signatures import width_of
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor, as_factor

_TILE_CELLS, _LEAST_TILE = 2**23, 2**12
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
        return bytes(np.sum([halves(piece.sketches(None)[0])[0] for piece in self.pieces(())], axis=0).tobytes())

    def fingerprints(self, rows: Ints) -> Hashes:
        found = np.zeros(len(rows), dtype=np.uint64)
        for placed in self.placed(()) if len(rows) else ():
            if (own := (rows >= placed.first) & (rows < placed.first + placed.piece.rows)).any():
                found[own] = placed.piece.fingerprints(rows[own] - placed.first)
        return found

    def placed(self, exprs: Iterable[Expr]) -> list[PlacedPiece]:
        pieces = self.pieces(sorted(names(*exprs)))
        firsts = np.cumsum([0, *(piece.rows for piece in pieces)]).tolist()
        return [
            PlacedPiece(piece, first, self.site) for piece, first in zip(pieces, firsts, strict=False) if piece.rows
        ]


@dataclass(frozen=True)
class SketchScan:
    """What one pass is to find."""

    wanted: Sequence[Wanted] = ()
    sampled: Sequence[tuple[Subset, Expr]] = ()
    digested: Sequence[Subset] = ()
    tabulated: Sequence[Tabulation] = ()
    marked: Sequence[Indicator] = ()

    def expressions(self) -> Iterator[Expr]:
        subsets = {*self.digested, *(subset for subset, _ in self.wanted), *(each.rows for each in self.tabulated)}
        for vector in (*map(Vector, subsets), *(vector for _, vector in self.wanted)):
            yield from vector.expressions
        for indicator in (*self.marked, *(one for each in self.tabulated for one in each.differing or ())):
            yield from indicator.expressions


@dataclass(frozen=True)
class Marks:
    """A set of rows: which of some evenly spaced rows are in it, and a digest of the whole."""

    sample: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))
    digest: int = 0

    def join(self, other: "Marks") -> "Marks":
        return Marks(np.concatenate([self.sample, other.sample]), (self.digest + other.digest) % 2**64)


@dataclass
class Sketched:
    sketches: dict[Wanted, Floats] = field(default_factory=dict)  # Each is (its columns, buckets).
    samples: dict[tuple[Subset, Expr], list[Floats]] = field(default_factory=dict)  # With the least and the greatest.
    digests: dict[Subset, int] = field(default_factory=dict)  # Of the places of the rows that each leaves out.
    tallies: dict[int, Tally] = field(default_factory=dict)  # By the place of the tabulation.
    marks: dict[Indicator, Marks] = field(default_factory=dict)

    def add(self, other: "Sketched") -> None:
        with np.errstate(all="ignore"):
            self.sketches |= {key: self.sketches.get(key, 0) + sketch for key, sketch in other.sketches.items()}
        for key, sample in other.samples.items():
            self.samples.setdefault(key, []).extend(sample)
        self.digests |= {key: (self.digests.get(key, 0) + own) % 2**64 for key, own in other.digests.items()}
        self.marks |= {key: self.marks.get(key, Marks()).join(own) for key, own in other.marks.items()}
        for place, tally in other.tallies.items():
            self.tallies[place] = self.tallies[place].join(tally) if place in self.tallies else tally

    def sample(self, subset: Subset, expr: Expr) -> Floats:
        """Return (columns, rows): evenly spaced rows, then each column's least and greatest value."""
        tiles = self.samples.get((subset, expr))
        if not tiles:
            return np.zeros((width_of(expr), 0))
        every = np.hstack(tiles)
        return np.column_stack([*(tile[:, :-2] for tile in tiles), every.min(axis=1), every.max(axis=1)])


@dataclass(frozen=True)
class _Pass:
    scan: SketchScan
    levels: Mapping[Expr, Ints]
    buckets: Buckets
    stride: int
    tile_rows: int


def stride_for(rows: int) -> int:
    return 1 + rows // _SAMPLE_ROWS


def sketch(rows: SiteRows, buckets: Buckets, scan: SketchScan) -> Adding[Sketched]:
    """Every member of a pool gets sketches of the same shapes, but for their buckets."""
    factors = sorted({expr for _, vector in scan.wanted for expr in vector.factors if is_factor(expr)}, key=repr)
    levels = dict(zip(factors, (yield from together([_levels(rows, expr) for expr in factors])), strict=True))
    widths = {
        key: prod(len(levels[expr]) if expr in levels else width_of(expr) for expr in key[1].factors)
        for key in scan.wanted
    }
    pieces = rows.placed(scan.expressions())
    stride = stride_for(sum(placed.piece.rows for placed in pieces))
    tile_rows = max(1, _TILE_CELLS // (sum(widths.values()) + len(scan.marked) // 4 + 1) // _LEAST_TILE) * _LEAST_TILE
    found = Sketched()
    for part in rows.executor.map(partial(_sketch_piece, _Pass(scan, levels, buckets, stride, tile_rows)), pieces):
        found.add(part)
    for key, width in widths.items():
        own = found.sketches.get(key, np.zeros((width, buckets.count)))
        found.sketches[key] = own if np.isfinite(own).all() else np.nan_to_num(own, nan=HUGE, posinf=HUGE, neginf=-HUGE)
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
    found, scan = Sketched(), work.scan
    for tile in placed.tiles(work.tile_rows):
        with np.errstate(all="ignore"):
            sketches = _sketches(work, tile) if scan.wanted else {}
            samples = {key: _sample(tile, *key, work.stride) for key in scan.sampled}
            digests = {subset: _digest(tile, tile.subset(subset)) for subset in scan.digested}
            tallies = {place: each.tally(tile) for place, each in enumerate(scan.tabulated) if each.pairs}
            sets = ((indicator, indicator.of(tile)) for indicator in scan.marked)
            spaced = slice(-tile.first % work.stride, None, work.stride)
            marks = {indicator: Marks(own[spaced].copy(), _digest(tile, own)) for indicator, own in sets}
        found.add(Sketched(sketches, samples, digests, tallies, marks))
    return found


def _sketches(work: _Pass, tile: Tile) -> dict[Wanted, Floats]:
    weights, add = work.buckets.adder(tile)

    @cache
    def weights_on(tests: frozenset[str]) -> Floats:
        return weights if (passing := tile.passing(tests)) is None else weights * passing

    @cache
    def columns_of(expr: Expr) -> Floats:
        if expr not in work.levels:
            return tile.numbers(expr)
        factor = as_factor(tile.values(expr))
        slots = np.append(_slots(expr, factor), -1).astype(np.int16).take(factor.codes, mode="wrap")
        return np.asarray(slots == work.levels[expr].astype(np.int16)[:, None], dtype=np.float64)

    @cache
    def sketch_of(tests: frozenset[str], factors: tuple[Expr, ...]) -> Floats:
        lefts: Iterable[Floats] = [weights_on(tests)]
        for expr in factors[:-1]:
            lefts = (left * column for left, column in product(lefts, columns_of(expr)))
        last = columns_of(factors[-1]) if factors else np.broadcast_to(1.0, (1, tile.rows))
        return np.reshape([add(left, column) for left in lefts for column in last], (-1, work.buckets.count))

    return {key: sketch_of(tile.tests(key[0]) | tile.tests(key[1].rows), key[1].factors) for key in work.scan.wanted}


def _sample(tile: Tile, subset: Subset, expr: Expr, stride: int) -> list[Floats]:
    rows, values = tile.subset(subset), tile.numbers(expr)
    values = values if rows is None else values.compress(rows, axis=1)
    return [np.column_stack([values[:, ::stride], values.min(axis=1), values.max(axis=1)])] if values.size else []


def _digest(tile: Tile, rows: Bools | None) -> int:
    """It is a sum over runs of rows, so that the size of the tiles plays no part."""
    if rows is None:
        return 0
    bits = np.packbits(~rows)
    words = np.append(bits, np.zeros(-len(bits) % 8, dtype=np.uint8)).view(np.uint64)
    places = scramble(np.arange(len(words), dtype=np.uint64) * np.uint64(64) + np.uint64(tile.first + 1))
    return int(scramble(words + places)[words != 0].sum())
