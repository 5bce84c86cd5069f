"""What a party tells for survival curves."""

import numpy as np

from smr_common.kinds.survival.exchanges import COUNTS, LOG_RANK, LONGEST_GRID, SPAN, group_count, stratum_count
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.declarations import Array, Declared, Form, Needs
from smr_common.protocol.messages import Query, Sums

ENDS = Declared("`survival`, first", Array("span", (2,), "Powers of two beyond the party's times", Needs.COUNTS))
GRID = Declared(
    "`survival`, for each grid",
    Array(
        "counts",
        (3, "g", "t"),
        "Each group's events (of each cause), censorings and entries, at times that several people share",
        Needs.COUNTS,
        np.asarray,
    ),
)
TEST = Declared(
    "`survival`, at the end",
    Array("excess", ("g",), "Each group's events, less those expected"),
    Array("variance", ("g", "g"), "Their variance"),
)


def form(task: Survival, query: Query) -> Form | None:
    groups = group_count(query.plan)
    if query.subject == COUNTS and len(query.arrays) == 1 and query.arrays[0].size <= LONGEST_GRID:
        return Form(Sums, GRID.sized(g=groups, t=query.arrays[0].size))
    if query.subject == LOG_RANK:
        return Form(Sums, TEST.sized(g=groups // stratum_count(query.plan, task.strata)))
    return Form(Sums, ENDS.sized()) if query.subject == SPAN else None
