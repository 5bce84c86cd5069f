"""A negative binomial GLM with its estimate of theta."""

from dataclasses import dataclass

from smr_kinds.clustered.result import ClusteredFit
from smr_server._results.numbers import number


@dataclass(frozen=True, kw_only=True)
class NegativeBinomialFit(ClusteredFit):
    theta_std_error: float | None

    def model_lines(self) -> list[str]:
        estimate = f"Theta: {number(self.theta)}, estimated with standard error {number(self.theta_std_error, 3)}"
        return [estimate if line.startswith("Theta:") else line for line in super().model_lines()]


RESULT = NegativeBinomialFit
