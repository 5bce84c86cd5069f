"""What a refusal may name. One of many terms over the same columns would tell which of their numbers was at fault."""

from collections import Counter

from smr_common.formula.columns import column_key
from smr_common.formula.signatures import columns_of
from smr_common.protocol.job import Task
from smr_common.refusals import Code, Refusal

# Each is about the response or the weights, of which a job has only one.
_ONE_PLACE = (Code.RESPONSE_RANGE, Code.EVENT_CODES, Code.NEGATIVE_TIME, Code.DATE_AS_TIME, Code.NEGATIVE_WEIGHT)


def tellable_name(task: Task, refusal: Refusal) -> str:
    """Return a column of the data as the job first spells it, or a part of the job that tells no more than that."""
    named = [(name, {column_key(c) for expr in part for c in columns_of(expr)}) for name, part in task.named_parts()]
    if not (own := [keys for name, keys in named if name == refusal.column]):
        return ""
    keys = set.union(*own)
    uses = Counter(key for expr in set(task.expressions()) for key in {*map(column_key, columns_of(expr))})
    if refusal.reason in _ONE_PLACE or all(uses[key] == 1 for key in keys):
        return refusal.column
    if len(keys) > 1:  # A column that only this term has would name it too.
        keys = keys.intersection(*(other for _, other in named if len(other) > 1 and other & keys))
    return next((name for name in task.columns() if column_key(name) in keys), "")
