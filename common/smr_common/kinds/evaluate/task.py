"""Check how well a fitted model predicts. The sites need not have taken part in its fit."""

from dataclasses import dataclass, replace
from typing import Self

from smr_common.choices import JobKind
from smr_common.formula.labels import LOGICAL_LEVELS
from smr_common.formula.layout import Levels
from smr_common.formula.tree import Function, Text, call_of
from smr_common.protocol.applied_model import AppliedModel
from smr_common.protocol.job import Analysis

VALIDATION_REVISION = 3  # It brought the concordance, thresholds, and the dropping of unseen levels.


@dataclass(frozen=True)
class EvaluateModel(AppliedModel):
    drops_unseen: bool = False

    @property
    def kind(self) -> JobKind:
        return JobKind.EVALUATE

    @property
    def is_binary(self) -> bool:
        return self.fit.family.is_binomial

    @property
    def is_survival(self) -> bool:
        return self.fit.formula.is_survival

    @property
    def required_levels(self) -> tuple[Levels, ...]:
        """For each variable, the levels without which a row is dropped, or none."""
        return tuple(own if self.drops_unseen and own != LOGICAL_LEVELS else () for own in self.levels)

    def on_new_rows(self) -> Self:
        """Return the task for rows that the fit did not have, and that may have other levels."""
        task = replace(self, drops_unseen=True)
        return task if any(task.required_levels) else self

    @property
    def revision(self) -> int:
        return VALIDATION_REVISION if self.drops_unseen or self.is_survival else super().revision

    def within(self, revision: int) -> Self:
        return self if revision >= VALIDATION_REVISION else replace(self, drops_unseen=False)

    def analyses(self) -> tuple[Analysis, ...]:
        """The analyst lists the levels, so they are a filter."""
        keeps = [
            call_of(Function.IN, variable, call_of(Function.VECTOR, *map(Text, levels)))
            for variable, levels in zip(self.fit.formula.variables, self.required_levels, strict=True)
            if levels
        ]
        return tuple(replace(each, keeps=(*each.keeps, *keeps)) for each in super().analyses())

    def title(self) -> str:
        return f"evaluate {self.fit.title()}"

    def describe(self) -> str:
        return f"evaluate, at coefficients said to be those of job {self.fit_job}: {self.fit.describe()}"
