"""Add up a fit's predictions over a party's rows, once for each level that the factor is set to.

Each level's sums have the rules of a round of a GLM: no row may dominate the weights, or the slopes of the mean.
"""

from collections.abc import Sequence
from functools import partial, reduce
from operator import or_

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.rows import Rows
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.reducer import Reduced, Reducer
from smr_client.work.applied_work import AppliedWork
from smr_client.work.base import bad_request
from smr_client.work.model_rows import ModelRows
from smr_client.work.party_sums import PartySums
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.kinds.margins.releases import SUBJECT, form
from smr_common.kinds.margins.task import Margins
from smr_common.protocol.messages import Planned, Query


class MarginsWork(AppliedWork[Margins]):
    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        question = Query(self.task.plan(min_block_rows), 1, SUBJECT)
        return [self.answer(question, step)] if self.suits_model(step, min_block_rows) else ()

    def answer(self, question: Planned, step: Step) -> Release:
        rows, task = self.rows_for(question, SUBJECT, step), self.task
        levels = len(task.levels[task.variable])
        if not levels or step.party.has_older_member:
            raise bad_request("Margins need a factor, and no member of an earlier release.")
        own = step.once("margins", partial(self._own_sums, rows, levels))
        sums = PartySums.of(step, "loads", own, spell(task.fit.formula.response))
        told = sums.told(step, form(task), shift=rows.design.shift[:-1])
        what = f"sums of the fitted values and their slopes, at {levels} levels"
        return SumsRelease(told, rows.evidence(step), what, part=True)

    def _own_sums(self, rows: ModelRows, levels: int) -> Reduced:
        beta = rows.design.shifted(np.array(self.task.coefficients))
        parts = (rows.reduced(partial(_at_level, beta, self.task.variable, level)) for level in range(levels))
        return reduce(or_, parts).derived(
            lambda sums: {
                "fitted": np.concatenate([sums[f"fitted {level}"] for level in range(levels)]),
                "gradient": np.stack([sums[f"gradient {level}"] for level in range(levels)]),
            }
        )


def _at_level(beta: Floats, variable: int, level: int, design: DesignInfo, rows: Rows) -> Reduced:
    matrix, glm, prior = design.matrix(design.at_level(rows, variable, level)), design.model.glm, rows.prior
    mu, slope = glm.mean(matrix.times(beta))
    mu = np.where(glm.valid(mu), mu, np.nan)
    fitted, slope = (np.where(prior > 0, prior * values, 0.0) for values in (mu, slope))
    sums = Reducer(rows.units, matrix, columns=slice(-1))
    if not level:
        sums.watch("weight", prior)
        sums.add("weight", prior)
    sums.watch(f"gradient {level}", slope)
    sums.add(f"gradient {level}", slope, 1)
    sums.add(f"fitted {level}", fitted)
    return sums.done()
