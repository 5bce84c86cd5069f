"""Merge blocks that break a rule into near neighbours. No row is ever dropped."""

import numpy as np

from smr_client.blocks.neighbours import nearest, spread
from smr_client.blocks.tally import Tally
from smr_client.disclosure.rules import Rules
from smr_common.arrays import Floats, Ints

_MANY = 20_000  # Beyond this many undersized cells, a search for each one's neighbour takes too long.


def _centres(tally: Tally) -> Floats:
    centres = tally.sums["features"] / tally.sums["rows"][:, None]
    return np.asarray(centres / spread(centres.T))


def renumbered(groups: Ints) -> Ints:
    """Number the groups from 0 in the order of their first members."""
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def pack_small(tally: Tally, least: int) -> Ints:
    """Return a group for each cell. If very many are undersized, halve them by position until groups are small."""
    rows = tally.sums["rows"]
    groups = np.arange(len(rows))
    small = np.flatnonzero(rows < least)
    if len(small) <= _MANY:
        return groups
    centres = _centres(tally)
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


def merge_broken(tally: Tally, rules: Rules) -> Ints:
    """Return a group for each block, such that no group breaks a rule, or else one group for all."""
    groups: Ints = np.arange(len(tally))
    if rules.broken(tally.whole())[0]:
        return np.zeros_like(groups)
    needed = {"rows", "cells", "features", *tally.peaks}
    tally = Tally({name: array for name, array in tally.sums.items() if name in needed}, tally.peaks)
    while len(tally) > 1 and len(broken := np.flatnonzero(rules.broken(tally))):
        step: Ints = np.arange(len(tally))
        grown = np.zeros(len(tally), dtype=bool)
        for block, partner in zip(broken.tolist(), _partners(tally, broken, rules).tolist(), strict=True):
            if not grown[block]:  # One that has just taken in another may be whole already.
                step[block] = step[partner]
                grown[step[partner]] = True
        step = renumbered(step)
        groups, tally = step[groups], tally.regroup(step)
    return groups


def _partners(tally: Tally, broken: Ints, rules: Rules) -> Ints:
    """Return the nearest other block; for one that is short of some level, the nearest that has the level."""
    centres, cells = _centres(tally), tally.sums["cells"]
    short = np.c_[tally.sums["rows"][broken] < rules.min_block_rows, rules.small_cells(cells[broken])]
    wanted = short.argmax(axis=1) - 1
    partners = np.empty(len(broken), dtype=np.intp)
    for cell in np.unique(wanted).tolist():
        holders = np.arange(len(tally)) if cell < 0 else np.flatnonzero(cells[:, cell])
        seekers = broken[wanted == cell]
        found = nearest(centres[seekers], centres[holders], avoid=holders.searchsorted(seekers))
        partners[wanted == cell] = holders[found]
    return partners
