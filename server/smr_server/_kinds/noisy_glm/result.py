"""A fit with noise. docs/noise.md explains its own fields."""

from dataclasses import dataclass

from smr_common.protocol.fit import Fit
from smr_server._kinds.kind import Page, Rounds, model_kind
from smr_server._results.model_fit import ModelFit
from smr_server._results.numbers import guarantee_lines, number


@dataclass(frozen=True, kw_only=True)
class NoisyFit(ModelFit):
    epsilon: float
    delta: float
    colluders: int | None  # None without a pool.
    noise_shares: dict[str, float]  # Of each coefficient's variance.

    def coefficient_rows(self) -> list[list[str]]:
        shares = ["Noise", *(f"{share:.0%}" for share in self.noise_shares.values())]
        return [[*row, share] for row, share in zip(super().coefficient_rows(), shares, strict=True)]

    def model_lines(self) -> list[str]:
        return [*super().model_lines()[:-1], *guarantee_lines(self.epsilon, self.delta, self.colluders)]

    def statistic_lines(self) -> list[str]:
        sites = sum(len(site.members) if site.members else 1 for site in self.sites)
        return [
            "Standard errors and intervals include the noise. `Noise` is its share of each variance.",
            f"Dispersion: {number(self.dispersion, 3)}. There is no deviance or AIC.",
            f"About {self.rows:,} rows or people at {sites} site(s); {self.rounds} rounds. Job {self.job}.",
        ]

    def site_rows(self) -> list[list[str]]:
        return [["Site", "Rows, about", "Dropped, about", "Bytes sent"]] + [
            [name, rows, dropped, sent] for name, rows, dropped, _, sent in super().site_rows()[1:]
        ]


def _rounds() -> "Rounds[Fit, NoisyFit]":
    from smr_server._kinds.noisy_glm.rounds import run

    return run


def _report() -> "Page[Fit, NoisyFit]":
    from smr_server._kinds.noisy_glm.report import report_html

    return report_html


KIND = model_kind(NoisyFit, _rounds, _report)
