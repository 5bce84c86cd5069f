"""The people who are alone in a cell where two terms cross. That entry of X'WX or X'y rests on them alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations

import numpy as np

from smr_client.design.hashing import Hashes, scramble
from smr_client.design.people import join_in_pairs
from smr_client.guard.adding import Adding, add_small, add_words, counts_by_key, together
from smr_client.guard.conditions import CODES, Classes, Condition, Grouping
from smr_client.guard.sketching import SiteRows
from smr_client.guard.syntax import is_factor, is_plain, roots
from smr_client.guard.tiles import PlacedPiece, Tile
from smr_client.guard.vectors import Vector, Vectors
from smr_common.arrays import Bools, Ints
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor

THIN = 0.05  # Of the party's rows.
_HEAD_ROWS = 2**11
_FEW_CLASSES = 16
_TILE_ROWS = 2**20


@dataclass(frozen=True)
class Crossings:
    own: Hashes  # This site's lone people: their hashes, or else the numbers of their rows.
    alone: int = 0  # In the party.
    in_thin: int = 0  # Those of them in a thin class of the analyst's making.
    rows: int = 0
    example: str = ""  # Two terms that cross so at this site.


NO_CROSSINGS = Crossings(np.zeros(0, dtype=np.uint64))


@dataclass(frozen=True)
class _Cells:
    """A cell has one person if its `least` and `greatest` are the same."""

    left: Hashes
    right: Hashes
    least: Hashes
    greatest: Hashes

    @property
    def keys(self) -> Hashes:
        return scramble(self.left.copy()) + self.right

    @classmethod
    def join(cls, *parts: "_Cells") -> "_Cells":
        every = cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        keys, first, cells = np.unique(every.keys, return_index=True, return_inverse=True)
        return cls(every.left[first], every.right[first], *_ends(cells, len(keys), every.least, every.greatest))


@dataclass(frozen=True)
class _Tally:
    cells: _Cells
    classes: dict[int, tuple[int, int]]  # By key: the place of its grouping, and its rows.
    rows: int

    def join(self, other: "_Tally") -> "_Tally":
        summed = {key: (at, rows + self.classes.get(key, (0, 0))[1]) for key, (at, rows) in other.classes.items()}
        return _Tally(_Cells.join(self.cells, other.cells), self.classes | summed, self.rows + other.rows)


_NOTHING = _Tally(_Cells(*[NO_CROSSINGS.own] * 4), {}, 0)


def find_crossings(
    rows: SiteRows, vectors: Vectors, groups: list[Grouping], bitmaps: Sequence[bytes], salt: int | None
) -> Adding[Crossings]:
    """`bitmaps` have the analysis's rows in each piece, and `salt` is a pool's."""
    pairs = [*combinations(range(len(groups)), 2)]
    pairs += [(place, place) for place, group in enumerate(groups) if len(group.conditions) > 1]
    if not pairs:
        return NO_CROSSINGS
    pieces = rows.placed(Vector(vectors.kept).expressions)
    parts = rows.executor.map(partial(_tally_piece, groups, pairs), zip(pieces, bitmaps, strict=True))
    tally = join_in_pairs((part for some in ([_NOTHING], parts) for part in some), _Tally.join)
    cells, keys = tally.cells, np.array([*tally.classes], dtype=np.uint64)
    people, sizes, (kept, whole) = yield from together(
        [
            counts_by_key(cells.keys, 1 + (cells.least != cells.greatest), salt),
            counts_by_key(keys, np.array([size for _, size in tally.classes.values()], dtype=np.int64), salt),
            add_words(tally.rows, sum(placed.piece.rows for placed in pieces)),
        ]
    )
    owners = [groups[place] for place, _ in tally.classes.values()]
    thin = np.array([g.selects_values for g in owners], dtype=bool)
    thin |= np.array([g.is_tailored for g in owners], dtype=bool) & (
        sizes < THIN * (whole if vectors.thorough else kept)
    )
    lone = people == 1
    lone_in_thin = lone & (np.isin(cells.left, keys[thin]) | np.isin(cells.right, keys[thin]))
    own = np.unique(cells.least[lone])
    alone, in_thin = yield from add_words(len(own), len(np.unique(cells.least[lone_in_thin])))
    example = ""
    for cell in np.flatnonzero(lone_in_thin if in_thin else lone)[:1]:
        sides = (groups[tally.classes[int(side[cell])][0]].name for side in (cells.left, cells.right))
        example = " and ".join(dict.fromkeys(sides))
    return Crossings(own, alone, in_thin, kept, example)


def discrete_terms(rows: SiteRows, own: Sequence[Vectors]) -> Adding[set[Expr]]:
    """Return the plain parts of terms that have levels, as far as the first rows of each piece show."""
    exprs = (root for vectors in own for term in vectors.analysis.terms for expr in term for root in roots(expr))
    plain = list(dict.fromkeys(filter(is_plain, exprs)))
    continuous = np.zeros(len(plain), dtype=bool)
    for found in rows.executor.map(partial(_continuous, plain), rows.placed(plain) if plain else ()):
        continuous |= found
    return {expr for expr, members in zip(plain, (yield from add_small(continuous)), strict=True) if not members}


def _continuous(plain: list[Expr], placed: PlacedPiece) -> Bools:
    tile = next(placed.tiles(_HEAD_ROWS))
    has_levels = (
        is_factor(expr) or isinstance(tile.values(expr), Factor) or np.isin(tile.numbers(expr), CODES).all()
        for expr in plain
    )
    return ~np.array([*has_levels], dtype=bool)


def _tally_piece(groups: list[Grouping], pairs: list[tuple[int, int]], task: tuple[PlacedPiece, bytes]) -> _Tally:
    placed, bitmap = task
    kept = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=placed.piece.rows).view(bool)
    tallies = (
        _tally_tile(groups, pairs, tile, kept[tile.first - placed.first :][: tile.rows])
        for tile in placed.tiles(_TILE_ROWS)
    )
    return reduce(_Tally.join, tallies)


def _tally_tile(groups: list[Grouping], pairs: list[tuple[int, int]], tile: Tile, kept: Bools) -> _Tally:
    chosen = None if kept.all() else np.flatnonzero(kept)
    people = np.arange(tile.first, tile.first + tile.rows, dtype=np.uint64) if tile.units is None else tile.units
    people = people if chosen is None else people.take(chosen)
    of_condition: dict[Condition, Classes] = {}
    for condition in {condition for group in groups for condition in group.conditions}:
        own = condition.classes(tile)
        of_condition[condition] = own if chosen is None else Classes(own.codes.take(chosen), own.keys)
    classes = [reduce(Classes.joined, map(of_condition.__getitem__, sorted(g.conditions, key=repr))) for g in groups]
    sizes = [np.bincount(own.codes, minlength=len(own.keys)) for own in classes]
    counted = {
        int(classes[place].keys[code]): (place, int(size[code]))
        for place, size in enumerate(sizes)
        for code in np.flatnonzero(size)
    }
    full, cells = _full_crossings(classes, sizes, people)
    others = (_cells(classes[a], classes[b], people, tile.units is None) for a, b in pairs if not full[a, b])
    return _Tally(_Cells.join(cells, *others), counted, len(people))


def _full_crossings(classes: list[Classes], sizes: list[Ints], people: Hashes) -> tuple[Bools, _Cells]:
    """Return the pairs whose first rows already put two people in every cell, and their cells. It spares a pass."""
    head = np.unique(people[:_HEAD_ROWS], return_index=True)[1]
    used = [np.flatnonzero(size) if np.count_nonzero(size) <= _FEW_CLASSES else size[:0] for size in sizes]
    owner = np.repeat(np.arange(len(classes)), [*map(len, used)])
    dummies = np.vstack([own.codes[head] == codes[:, None] for own, codes in zip(classes, used, strict=True)])
    keys = np.concatenate([own.keys[codes] for own, codes in zip(classes, used, strict=True)])
    screened = np.isin(np.arange(len(classes)), owner)
    full = np.triu(np.outer(screened, screened), 1)
    left, right = np.nonzero(dummies.astype(np.float32) @ dummies.T.astype(np.float32) < 2)
    full[owner[left], owner[right]] = False
    left, right = np.nonzero(full[np.ix_(owner, owner)])
    zeros = np.zeros(len(left), dtype=np.uint64)
    return full, _Cells(keys[left], keys[right], zeros, zeros + np.uint64(1))


def _cells(left: Classes, right: Classes, people: Hashes, are_distinct: bool) -> _Cells:
    cells, own, others = left.crossed(right)
    sizes = np.bincount(cells, minlength=len(own))
    if are_distinct:
        least, greatest = np.zeros(len(own), dtype=np.uint64), np.ones(len(own), dtype=np.uint64)
        lone = np.flatnonzero((sizes == 1).take(cells)) if (sizes == 1).any() else cells[:0]
        least[cells[lone]] = greatest[cells[lone]] = people[lone]
    else:
        least, greatest = _ends(cells, len(own), people, people)
    used = sizes > 0
    return _Cells(left.keys[own[used]], right.keys[others[used]], least[used], greatest[used])


def _ends(cells: Ints, count: int, low: Hashes, high: Hashes) -> tuple[Hashes, Hashes]:
    least, greatest = np.full(count, 2**64 - 1, dtype=np.uint64), np.zeros(count, dtype=np.uint64)
    np.minimum.at(least, cells, low)
    np.maximum.at(greatest, cells, high)
    return least, greatest
