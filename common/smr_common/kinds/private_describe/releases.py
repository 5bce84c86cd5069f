"""What a party tells for a table with noise. Each array runs over the groups first, and is sent flat."""

from smr_common.errors import SmrError
from smr_common.kinds.noisy_glm.releases import noisy
from smr_common.kinds.private_describe.task import HISTOGRAMS, TABLE, PrivateDescribe
from smr_common.protocol.declarations import Declared, Form, Slot
from smr_common.protocol.messages import Plan, Query, Sums

BINS = 32
_MOST_NUMBERS = 200_000
_HISTOGRAM = noisy("histogram", ("c",), f"Each group's rows in {BINS} bins")
GROUPS = Declared("`describe --epsilon`", noisy("rows", ("c",), "The rows of each group, and those in none"))
FACTOR = Declared(
    "`describe --epsilon`, for each factor", noisy("counts", ("c",), "Each group's rows by level, other and missing")
)
PRESENCE = Declared(
    "`describe --epsilon`, for each number",
    noisy("present", ("c",), "Each group's rows with a value, and without"),
    noisy("sum", ("g",), "The values, scaled to the bounds and summed"),
    noisy("squares", ("g",), "Their squares, summed"),
)
HISTOGRAM = Declared("`describe --epsilon`, for each number in each round", _HISTOGRAM)


def group_count(task: PrivateDescribe, plan: Plan) -> int:
    return len(plan.variables[-1]) if task.table.by else 1


def table_slots(task: PrivateDescribe, plan: Plan) -> list[Slot]:
    groups = group_count(task, plan)
    slots = GROUPS.sized(c=groups + 1)
    for index, levels in enumerate(plan.variables[: len(task.table.variables)]):
        if task.is_number(index):
            slots += PRESENCE.sized(c=2 * groups, g=groups) + HISTOGRAM.sized(c=groups * BINS)
        else:
            slots += FACTOR.sized(c=groups * (len(levels) + 2))
    if sum(length for slot in slots for length in slot.shape if isinstance(length, int)) > _MOST_NUMBERS:
        raise SmrError("limit", f"The table would have over {_MOST_NUMBERS:,} cells. Ask for fewer columns or groups.")
    return slots


def form(task: PrivateDescribe, query: Query) -> Form | None:
    if query.subject == HISTOGRAMS:
        return Form(Sums, HISTOGRAM.sized(c=group_count(task, query.plan) * BINS) * len(task.numbers))
    return Form(Sums, table_slots(task, query.plan)) if query.subject == TABLE else None
