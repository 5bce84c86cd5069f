"""The people who are alone in a cell where two terms cross. That entry of X'WX or X'y rests on them alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.design.hashing import Hashes, hash_text
from smr_client.guard.adding import Adding, add_small, add_words, counts_by_key, together
from smr_client.guard.buckets import NO_BUCKETS
from smr_client.guard.conditions import CODES, Grouping
from smr_client.guard.history import History
from smr_client.guard.sketching import SiteRows, SketchScan, sketch
from smr_client.guard.syntax import is_factor, is_plain, roots
from smr_client.guard.tallies import EMPTY_TALLY, NOBODY, Tabulation, Tally
from smr_client.guard.tiles import PlacedPiece
from smr_client.guard.vectors import Vectors
from smr_common.arrays import Bools
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor

_THIN = 0.05  # Of the job's rows, or in a thorough test of all the party's.
_SAMPLE_ROWS = 2**11


@dataclass(frozen=True)
class Crossings:
    own: Hashes  # This site's lone people.
    thin_cells: Hashes  # For each in a thin class, a hash of the person and of the columns that cross.
    alone: int = 0  # In the party.
    in_thin: int = 0  # Those of them in a thin class of the analyst's making, that no released job had there.
    rows: int = 0
    example: str = ""  # Two terms that cross so at this site.
    columns: frozenset[str] = frozenset()  # Theirs.


NO_CROSSINGS = Crossings(NOBODY, NOBODY)


def find_crossings(
    rows: SiteRows,
    tally: Tally,
    groups: Sequence[Grouping],
    history: History,
    thorough: bool,
    salt: int | None,
    once: bool = False,
) -> Adding[Crossings]:
    """`salt` is a pool's, or None alone. With `once`, a person whom any job has exposed is no longer new."""
    cells, keys = tally.cells, np.array([*tally.classes], dtype=np.uint64)
    people, sizes, (kept, whole) = yield from together(
        [
            counts_by_key(cells.keys, 1 + (cells.least != cells.greatest), salt),
            counts_by_key(keys, np.array([size for _, size in tally.classes.values()], dtype=np.int64), salt),
            add_words(tally.rows, sum(piece.rows for piece in rows.pieces(()))),
        ]
    )
    owners = [place for place, _ in tally.classes.values()]
    may_be_thin = np.array([group.is_tailored and (thorough or group.is_of_one_column) for group in groups])
    thin = may_be_thin[owners] & (sizes < _THIN * (whole if thorough else kept))
    thin |= np.array([group.selects_values for group in groups])[owners]
    lone = np.flatnonzero(people == 1)
    who = cells.least[lone] if rows.has_units else rows.fingerprints(cells.least[lone].astype(np.intp))
    order = keys.argsort()
    sides = order[keys.searchsorted([cells.left[lone], cells.right[lone]], sorter=order)]
    columns = np.array([hash_text(repr(sorted(group.columns))) for group in groups], dtype=np.uint64)[owners]
    marks, in_thin = who + columns[sides].sum(axis=0), thin[sides].any(axis=0)
    is_new = in_thin & ~(np.isin(who, history.exposed) if once else np.isin(marks, history.thin_cells))
    alone, newly = yield from add_words(len(np.unique(who)), len(np.unique(who[is_new])))
    first = (sides[:, is_new] if newly else sides)[:, :1].ravel()
    example = " and ".join(dict.fromkeys(groups[owners[side]].name for side in first))
    at_stake = frozenset(name for side in first for name in groups[owners[side]].columns)
    return Crossings(np.unique(who), marks[is_new], alone, newly, kept, example, at_stake)


def count_crossings(
    rows: SiteRows, tables: Sequence[Tabulation], history: History, salt: int | None, once: bool = False
) -> Adding[list[Crossings]]:
    """Count several tables in one pass over the rows."""
    if not tables:
        return []
    tallies = (yield from sketch(rows, NO_BUCKETS, SketchScan(tabulated=tables))).tallies
    counted = (
        find_crossings(rows, tallies.get(place, EMPTY_TALLY), table.groups, history, True, salt, once)
        for place, table in enumerate(tables)
    )
    return (yield from together([*counted]))


def levelled(vectors: Vectors) -> list[Expr]:
    """Return the plain expressions by whose levels, if they have any, the analysis may sum."""
    exprs = [expr for term in vectors.analysis.terms for expr in term] or vectors.analysis.expressions[1:]
    return [root for expr in exprs for root in roots(expr) if is_plain(root)]


def discrete_terms(rows: SiteRows, own: Sequence[Vectors]) -> Adding[set[Expr]]:
    """Return the plain parts of terms that have levels, as far as a sample of the rows shows."""
    inside = (number for vectors in own for number in vectors.numbers if is_plain(number))
    plain = dict.fromkeys([*(expr for vectors in own for expr in levelled(vectors)), *inside])
    return (yield from with_levels(rows, [*plain]))


def with_levels(rows: SiteRows, plain: list[Expr]) -> Adding[set[Expr]]:
    pieces = rows.placed(plain) if plain else []
    large = [placed for placed in pieces if placed.piece.rows >= _SAMPLE_ROWS]
    sampled = [min(large, key=lambda placed: placed.piece.rows)] if large else pieces
    continuous = np.zeros(len(plain), dtype=bool)
    for found in rows.executor.map(partial(_continuous, plain), sampled):
        continuous |= found
    return {expr for expr, members in zip(plain, (yield from add_small(continuous)), strict=True) if not members}


def _continuous(plain: list[Expr], placed: PlacedPiece) -> Bools:
    tile = placed.sample(_SAMPLE_ROWS)
    has_levels = (
        is_factor(expr) or isinstance(tile.values(expr), Factor) or np.isin(tile.numbers(expr), CODES).all()
        for expr in plain
    )
    return ~np.array([*has_levels], dtype=bool)
