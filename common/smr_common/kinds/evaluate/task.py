"""Check how well a fitted model predicts. The sites need not have taken part in its fit."""

from dataclasses import dataclass

from smr_common.choices import JobKind
from smr_common.protocol.applied_model import AppliedModel


@dataclass(frozen=True)
class EvaluateModel(AppliedModel):
    @property
    def kind(self) -> JobKind:
        return JobKind.EVALUATE

    @property
    def is_binary(self) -> bool:
        return self.fit.family.is_binomial

    def title(self) -> str:
        return f"evaluate {self.fit.title()}"

    def describe(self) -> str:
        return f"evaluate, at coefficients said to be those of job {self.fit_job}: {self.fit.describe()}"
