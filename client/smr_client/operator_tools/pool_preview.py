"""What a member's shares would add to. The pipeline runs as in the pool, with the others' addends left out."""

import re
from dataclasses import dataclass

import numpy as np

from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import Release
from smr_client.party import NotYetAdded, Party
from smr_client.pipeline import Pipeline
from smr_client.work.tables import Table
from smr_common.identity.pools import Pool
from smr_common.limits import LIMITS
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Answer, Describe, Description, Propose, Question
from smr_common.refusals import Code, Refusal
from smr_common.runtime.display import printable

_TAG = re.compile(r"^\d+: | [0-9a-f]{16}| in \d+$")  # What tells totals of one name apart.
# The rules bind on the pool's totals, which cannot be known offline.
NO_RULES = {"min_block_rows": 1, "min_cell_rows": 1, "max_row_share": 1.0, "max_leverage": 1.0}
NO_RULES |= {"min_rows_per_parameter": 0, "max_levels": LIMITS.levels}
_OF_TOTALS = {Code.MIN_BLOCK_ROWS, Code.MIN_CELL_ROWS, Code.TOO_FEW_EVENTS}
_OF_TOTALS |= {Code.IMPUTED_TERM, Code.OUT_OF_DOMAIN, Code.MAX_ROW_SHARE, Code.MAX_LEVERAGE}


@dataclass(frozen=True)
class PoolPreview:
    model: str
    pool: str
    members: tuple[str, ...]
    rows: int
    levels: tuple[tuple[str, ...], ...]
    totals_for_members: dict[str, int]  # Each with its count of numbers.

    def text(self) -> str:
        own = [f"  Levels: {', '.join(levels)}" for levels in self.levels]
        lines = [
            f"This site answers {self.model} through the pool {self.pool} of {', '.join(self.members)}.",
            "It sends only masked shares. Its policy is applied to the pool's totals, which cannot be known offline.",
            "For you alone, this site's part:",
            f"  Rows: {self.rows:,}" + ", so its shares add zeros" * (not self.rows),
            *own,
            "The members learn the pool's totals of:",
            *(f"  {name} ({count:,} numbers)" for name, count in self.totals_for_members.items()),
            "If all find that these obey their rules, the aggregator learns the pool's row count and levels,",
            "and in each round the sums of all the pool's rows as one block.",
        ]
        return "\n".join(map(printable, lines))


def pool_preview(fit: Task, table: Table, site: str, pool: Pool, policy: Policy) -> PoolPreview:
    fit.check_pooled()
    pipeline, added = Pipeline(fit, table, Party(site, (site,), pool.id)), {}

    def answer(question: Question) -> tuple[Release, Answer]:
        while True:
            try:
                return pipeline.offline(0, question, policy.model_copy(update=NO_RULES))
            except NotYetAdded as wanted:
                pipeline.party.totals |= wanted.addends
                added.update({_TAG.sub("", name): sum(map(np.size, arrays)) for name, arrays in wanted.addends.items()})

    rows, levels = 0, []
    try:
        if isinstance(description := answer(Describe())[1], Description):
            rows, levels = (
                description.rows,
                [v.levels for v in (description.response, *description.variables) if v.levels],
            )
        answer(Propose(1))
    except Refusal as refusal:
        if refusal.reason not in _OF_TOTALS:
            raise
    return PoolPreview(fit.describe(), pool.name, pool.members, rows, tuple(levels), added)
