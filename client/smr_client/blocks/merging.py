"""Merge blocks that break a rule into near neighbours. No row is ever dropped."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smr_client.blocks.census import Census
from smr_client.blocks.kmeans import nearest, spread
from smr_client.evidence import Load
from smr_client.rules import Rules
from smr_common.arrays import Bools, Floats, Ints

_MANY = 20_000  # Beyond this many undersized cells, a search for each one's neighbour takes too long.


def _centres(census: Census) -> Floats:
    centres = census.features / census.rows[:, None]
    return np.asarray(centres / spread(centres.T))


def renumbered(groups: Ints) -> Ints:
    """Number the groups from 0 in the order of their first members."""
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def pack_small(census: Census, least: int) -> Ints:
    """Return a group for each cell. If very many are undersized, halve them by position until groups are small."""
    rows = census.rows
    groups = np.arange(len(rows))
    small = np.flatnonzero(rows < least)
    if len(small) <= _MANY:
        return groups
    centres = _centres(census)
    waiting = [small]
    while waiting:
        cells = waiting.pop()
        if rows[cells].sum() >= 2 * least:
            points = centres[cells]
            cells = cells[np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")]
            running = np.cumsum(rows[cells])
            cut = int(running.searchsorted(running[-1] / 2))
            if min(running[cut], running[-1] - running[cut]) >= least:
                waiting += [cells[: cut + 1], cells[cut + 1 :]]
                continue
        groups[cells] = cells.min()
    return renumbered(groups)


def broken_blocks(census: Census, loads: Sequence[Load], rules: Rules) -> Bools:
    return rules.broken(census.people, census.cells, loads)


def _regrouped(load: Load, targets: Ints) -> Load:
    largest = np.zeros(targets.max() + 1)
    np.maximum.at(largest, targets, load.largest)
    return replace(load, total=np.bincount(targets, load.total).astype(np.float64), largest=largest)


def merge_broken(census: Census, loads: Sequence[Load], rules: Rules) -> Ints:
    """Return a group for each block, such that no group breaks a rule, or else one group for all."""
    groups: Ints = np.arange(len(census.rows))
    if broken_blocks(census.whole(), [_regrouped(load, 0 * groups) for load in loads], rules)[0]:
        return np.zeros_like(groups)
    while len(census.rows) > 1 and len(broken := np.flatnonzero(broken_blocks(census, loads, rules))):
        step: Ints = np.arange(len(census.rows))
        grown = np.zeros(len(step), dtype=bool)
        for block, partner in zip(broken.tolist(), _partners(census, broken, rules).tolist(), strict=True):
            if not grown[block]:  # One that has just taken in another may be whole already.
                step[block] = step[partner]
                grown[step[partner]] = True
        step = renumbered(step)
        groups, census, loads = step[groups], census.regrouped(step), [_regrouped(load, step) for load in loads]
    return groups


def _partners(census: Census, broken: Ints, rules: Rules) -> Ints:
    """Return the nearest other block; for one that is short of some level, the nearest that has the level."""
    centres, cells = _centres(census), census.cells
    short = np.c_[census.people[broken] < rules.min_block_rows, rules.small_cells(cells[broken])]
    wanted = short.argmax(axis=1) - 1
    partners = np.empty(len(broken), dtype=np.intp)
    for cell in np.unique(wanted).tolist():
        holders = np.arange(len(cells)) if cell < 0 else np.flatnonzero(cells[:, cell])
        seekers = broken[wanted == cell]
        found = nearest(centres[seekers], centres[holders], avoid=holders.searchsorted(seekers))
        partners[wanted == cell] = holders[found]
    return partners
