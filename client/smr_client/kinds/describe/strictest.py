"""One set of rules for a party, where the rules shape an answer that every member of a pool must share."""

from dataclasses import replace

import numpy as np

from smr_client.work.step import Step
from smr_common.arrays import Arrays


def under_strictest_rules(step: Step) -> Step:
    """Return the step as it is under the strictest member's value of each rule."""
    party, own = step.party, step.rules
    if not party.pooled:
        return step

    def in_own_row() -> Arrays:
        values = [own.min_block_rows, own.min_cell_rows, -own.max_levels, -own.max_row_share, -own.max_leverage]
        return (np.outer([member == party.site for member in party.members], values),)

    block, cell, levels, share, leverage = step.total("rules", in_own_row)[0].max(axis=0).tolist()
    rules = replace(own, min_block_rows=int(block), min_cell_rows=int(cell), max_levels=-int(levels))
    return step.once(
        "strictest", lambda: Step(step.number, replace(rules, max_row_share=-share, max_leverage=-leverage), party)
    )
