"""The arrays of the one round. Each runs over the groups first, and is sent flat."""

from smr_common.errors import SmrError
from smr_common.protocol.messages import Plan
from smr_kinds.private_describe.task import PrivateDescribe

BINS = 32
_MOST_NUMBERS = 200_000


def group_count(task: PrivateDescribe, plan: Plan) -> int:
    return len(plan.variables[-1]) if task.table.by else 1


def table_shapes(task: PrivateDescribe, plan: Plan) -> list[tuple[int, ...]]:
    """The rows end with those in no group. A factor's levels are followed by all others, and by the missing."""
    groups = group_count(task, plan)
    sizes = [groups + 1]
    for index, levels in enumerate(plan.variables[: len(task.table.variables)]):
        widths = (2, 1, 1, BINS) if task.is_number(index) else (len(levels) + 2,)
        sizes += [groups * width for width in widths]
    if sum(sizes) > _MOST_NUMBERS:
        raise SmrError("limit", f"The table would have over {_MOST_NUMBERS:,} cells. Ask for fewer columns or groups.")
    return [(size,) for size in sizes]
