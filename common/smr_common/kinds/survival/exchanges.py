"""What is asked of a party for survival curves.

`SPAN` gets (2,): bounds on its times, each 0 or plus or minus a power of two. `COUNTS` carries a grid, and gets
(3, groups, len(grid)): events, censorings and late entries after the grid's previous time and up to this one. The
last column also has all that come later. `LOG_RANK` carries (1,), which only marks it as one that a party may decline,
and gets `LogRankSums` from the true times, within each site and stratum.

With competing risks the cause is the plan's last variable. Every row is then an event of its group and cause, censoring
too, and a group's late entries all stand with its first cause.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.messages import Plan

SPAN, COUNTS, LOG_RANK = "span", "counts", "log-rank"
EVENT, CENSORING, ENTRY = range(3)
MOST_GROUPS = 100
LONGEST_GRID = 8_000


def group_count(plan: Plan) -> int:
    return prod(map(len, plan.variables))


def stratum_count(plan: Plan, strata: int) -> int:
    """The last `strata` of the variables are in strata()."""
    return prod(map(len, plan.variables[len(plan.variables) - strata :]))


class LogRankSums(NamedTuple):
    excess: Floats  # Each compared group's events, less those expected.
    variance: Floats


def log_rank_sums(events: Floats, at_risk: Floats) -> LogRankSums:
    """Both are (groups, times), with the times of one stratum after another."""
    failing, exposed = events.sum(axis=0), at_risk.sum(axis=0)
    shares = at_risk / np.maximum(exposed, 1)
    spread = failing * (exposed - failing) / np.maximum(exposed - 1, 1)
    return LogRankSums(events.sum(axis=1) - shares @ failing, np.diag(shares @ spread) - (shares * spread) @ shares.T)


def settled(time: float) -> float:
    """Times that differ only by rounding must fall on the same side of a time in the grid."""
    return float(f"{time:.12g}")
