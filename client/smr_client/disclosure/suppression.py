"""Which counts of a table to withhold, so that no small one follows from the others and the margins."""

import numpy as np

from smr_common.arrays import Bools, Floats, Ints


def second_level(people: Floats, rare: float, least: int, beside: Bools) -> int | None:
    """Return the level to withhold beside the rare ones, which hold `rare` people in all.

    Without one, the total gives back a lone rare level, and two that are both as large as a rare level can be. It is
    the smallest of those that lie `beside` a rare one, or else of all.
    """
    return int(np.lexsort((people, ~beside))[0]) if len(people) and 0 < rare < 2 * least - 1 else None


def withheld_cells(people: Floats, least: int, beside: Bools) -> Bools:
    """Take (groups, levels), whose totals in both directions may be known.

    This is the hypercube method of Repsilber: each small cell becomes a corner of a rectangle of withheld cells,
    round which a row could move without changing any total. Of equally safe corners it takes one whose level is
    `beside` the cell's, which is (levels, levels), so that the two can be shown as one.
    """
    small = (people > 0) & (people < least)
    hidden = small.copy()
    for row, column in np.argwhere(small).tolist():
        if min(people.shape) > 1:
            other_row, other_column = _cheapest_corner(people, hidden, row, column, least, ~beside[column])
            hidden[np.ix_([row, other_row], [column, other_column])] = True
    for row in np.flatnonzero(small.any(axis=1)).tolist():
        _extend(people[row], hidden[row], least)
    for column in np.flatnonzero(small.any(axis=0)).tolist():
        _extend(people[:, column], hidden[:, column], least)
    return hidden


def _cheapest_corner(people: Floats, hidden: Bools, row: int, column: int, least: int, apart: Bools) -> Ints:
    told = np.where(hidden, 0.0, people + 1)
    across, down = people[row][None, :], people[:, column][:, None]
    stuck = (people == 0) & ((across == 0) | (down == 0))  # No count can go below 0.
    short_across = (people[row] @ hidden[row] + across * ~hidden[row]) < least
    short_down = (people[:, column] @ hidden[:, column] + down * ~hidden[:, [column]]) < least
    cost = told + told[row][None, :] + told[:, [column]]
    cost += (cost.max() + 1) * apart
    cost += (cost.max() + 1) * (3.0 * stuck + short_across + short_down)
    cost[row, :] = cost[:, column] = np.inf
    return np.array(np.unravel_index(cost.argmin(), cost.shape))


def _extend(people: Floats, hidden: Bools, least: int) -> None:
    """Withhold more of one line, in place, until what its total gives back is not small."""
    for cell in np.argsort(people, kind="stable"):
        if people @ hidden >= least:
            return
        hidden[cell] |= people[cell] > 0
