"""The one place where a site's signed bytes become a reply that the aggregator trusts. No I/O.

A reply is valid only if the site that holds the connection signed it, it answers the open request of
one of that site's jobs, and it has the kind and shape that the request calls for, finite numbers, and
enough records behind each representative.
"""

import numpy as np

from smr_common.kinds.registry import form_of
from smr_common.protocol.declarations import check_labels
from smr_common.protocol.job import Task
from smr_common.protocol.messages import (
    SITE_WIDE,
    Answer,
    Planned,
    Question,
    Summary,
)
from smr_common.protocol.wire.envelopes import rejected
from smr_common.refusals import Refusal

_HUGE = 1e150  # Its square is still finite.


def validate_answer(task: Task, question: Question, answer: Answer, rows: int) -> None:
    if isinstance(answer, Refusal):
        if answer.column and answer.column not in task.spellings():
            raise rejected("a refusal that names something other than a part of the model")
        return check_labels([answer.nearest], 1)
    form_of(task, question).check(answer)
    if isinstance(answer, Summary) and isinstance(question, Planned):
        _check_summary(answer, question.plan.min_block_rows, rows)


def _check_summary(summary: Summary, least: int, rows: int) -> None:
    table = summary.representatives
    if table.records.min() < least:
        raise rejected(f"a representative of too few records: {table.records.min()}, at least {least} needed")
    if (covered := sum(table.records_in_blocks().tolist())) != rows:
        raise rejected(f"wrong shape: the blocks hold {covered} records, the site described {rows}")
    weighty = table.weight[table.block != SITE_WIDE].min() > 0 and summary.response.weight > 0
    if not weighty or table.weight.min() < 0 or np.abs(table.x).max() > _HUGE:
        raise rejected("a weight that is not positive, or a number out of range")
