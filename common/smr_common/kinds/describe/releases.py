"""What a party tells of its columns. The first axis of 2 says which figures are told, and then has them."""

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.describe.histogram import MOST_BINS, WIDTH
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.limits import LIMITS
from smr_common.protocol.declarations import Array, Declared, Form, FreeAxis, Needs
from smr_common.protocol.messages import Sums

MEAN_STEP = 0.2  # Of the rounding of a mean, in standard errors, at most. It is a power of two.
_LEVELS = FreeAxis(LIMITS.levels)


def _told(flagged: Floats) -> Floats:
    return np.asarray(flagged[1])


GROUPS = Declared("`describe`", Array("rows", (2, _LEVELS), "The rows of each group", Needs.COUNTS, _told))
COLUMN = Declared(
    "`describe`, for each column",
    Array("moments", (2, 3, _LEVELS), "Each group's missing values, rounded mean and rounded deviation", Needs.COUNTS),
    Array("counts", (2, _LEVELS, _LEVELS), "Each group's rows in each level", Needs.COUNTS, _told),
    Array(
        "histograms",
        (FreeAxis(MOST_BINS * LIMITS.levels), 1 + WIDTH),
        "Each bin's group, edge and rounded count, and any value that its rows share",
        Needs.COUNTS,
    ),
)
WEIGHTS = Declared(
    "`describe --weights`", Array("weights", (2, _LEVELS), "Each group's rounded sum of weights", Needs.COUNTS)
)
WEIGHTED_COLUMN = Declared(
    "`describe --weights`, for each column",
    Array(
        "weighted",
        (2, 3, _LEVELS),
        "Each group's sum of weights, weighted mean and weighted deviation, all rounded",
        Needs.COUNTS,
    ),
    Array("shares", (2, _LEVELS, _LEVELS), "Each level's rounded share of its group's weight", Needs.COUNTS),
)


def form(task: DescribeColumns) -> Form:
    count = len(task.variables)
    weighted = WEIGHTS.sized() + WEIGHTED_COLUMN.sized() * count if task.weights else []
    return Form(Sums, GROUPS.sized() + COLUMN.sized() * count + weighted)
