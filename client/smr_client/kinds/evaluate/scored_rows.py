"""The rows that `evaluate` scores: the model's, less any that have a level for which it has no coefficient."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from smr_client.design.frames import Model, frame_of
from smr_client.design.pieces import Piece
from smr_client.disclosure.releases import Release
from smr_client.work.applied_work import AppliedWork
from smr_client.work.model_work import ModelWork
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays
from smr_common.kinds.evaluate.task import EvaluateModel


class ScoredRows(AppliedWork[EvaluateModel]):
    work_type: type[ModelWork] = ModelWork

    @cached_property
    def model(self) -> ModelWork:
        work = self.work_type(self.task.fit, self.site, self.table, None)
        work.model = Model(self.task.fit, self.site, self.task.required_levels)
        return work

    def describe(self, step: Step) -> Release:
        release = self.model.describe(step)
        if not self.task.drops_unseen:
            return release
        unseen = np.flatnonzero(step.total("unseen levels", self._own_unseen, for_job=True)[0])
        return replace(release, description=replace(release.description, unseen=tuple(unseen.tolist())))

    def _own_unseen(self) -> Arrays:
        found = {
            at for own in self.table.executor.map(partial(_unseen, self.model.model), self.model.pieces) for at in own
        }
        return votes([place in found for place in range(len(self.task.levels))])


def _unseen(model: Model, piece: Piece) -> tuple[int, ...]:
    return frame_of(model, piece).unseen
