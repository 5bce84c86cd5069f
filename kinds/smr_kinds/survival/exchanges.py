"""What is asked of a party for survival curves.

`SPAN` gets (2,): bounds on its times, each 0 or plus or minus a power of two. `COUNTS` carries a grid, and gets
(3, groups, len(grid)): events, censorings and late entries after the grid's previous time and up to this one. The
last column also has all that come later.
"""

from math import prod

from smr_common.protocol.messages import Plan

SPAN, COUNTS = "span", "counts"
EVENT, CENSORING, ENTRY = range(3)
MOST_GROUPS = 100
LONGEST_GRID = 8_000


def group_count(plan: Plan) -> int:
    return prod(map(len, plan.variables))


def settled(time: float) -> float:
    """Times that differ only by rounding must fall on the same side of a time in the grid."""
    return float(f"{time:.12g}")
