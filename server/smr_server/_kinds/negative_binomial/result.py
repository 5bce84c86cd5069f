"""A negative binomial GLM with its estimate of theta."""

from dataclasses import dataclass

from smr_common.protocol.fit import Fit
from smr_server._kinds.glm.result import glm_report
from smr_server._kinds.kind import Rounds, model_kind
from smr_server._results.model_fit import ModelFit
from smr_server._results.numbers import number


@dataclass(frozen=True, kw_only=True)
class NegativeBinomialFit(ModelFit):
    theta_std_error: float | None

    @property
    def parameters(self) -> int:
        return super().parameters + 1

    def theta_text(self) -> str:
        return f"{number(self.theta)}, estimated with standard error {number(self.theta_std_error, 3)}"


def _rounds() -> "Rounds[Fit, NegativeBinomialFit]":
    from smr_server._kinds.negative_binomial.rounds import run

    return run


KIND = model_kind(NegativeBinomialFit, _rounds, glm_report)
