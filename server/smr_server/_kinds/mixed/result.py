"""A fitted model with a random intercept. docs/mixed.md explains each field."""

from dataclasses import dataclass

from smr_common.protocol.fit import Fit
from smr_common.runtime.documents import only_when_set
from smr_server._kinds.kind import Rounds, model_kind
from smr_server._results.model_fit import ModelFit
from smr_server._results.numbers import number


@dataclass(frozen=True)
class RandomEffect:
    group: str
    sd: float
    groups: int
    icc: float | None


@dataclass(frozen=True, kw_only=True)
class MixedFit(ModelFit):
    random_effects: tuple[RandomEffect, ...]
    residual_sd: float | None
    log_likelihood: float
    quadrature: int | None = only_when_set()  # The nodes, if there are several.
    reml: bool | None = only_when_set()  # The deviance is then the REML criterion.

    @property
    def parameters(self) -> int:
        return super().parameters + len(self.random_effects)

    def further_tables(self) -> dict[str, list[list[str]]]:
        rows = [["Random intercept", "Groups", "Std. dev.", "Intraclass correlation"]]
        rows += [[e.group, f"{e.groups:,}", number(e.sd), number(e.icc, 3)] for e in self.random_effects]
        if self.residual_sd is not None:
            rows.append(["Residual", "", number(self.residual_sd), ""])
        return {"Random effects": rows}

    def model_lines(self) -> list[str]:
        first, *others = super().model_lines()
        by = f"adaptive quadrature with {self.quadrature} nodes" if self.quadrature else "the Laplace approximation"
        how = "Restricted maximum likelihood (REML)" if self.reml else "Maximum likelihood"
        how += f", by {by}" * (self.residual_sd is None)
        return [first, f"{how}. Groups lie within sites.", *others]

    def statistic_lines(self) -> list[str]:
        likelihood, deviance = (
            ("REML log-likelihood", "REML criterion") if self.reml else ("Log-likelihood", "Deviance")
        )
        return [
            f"{likelihood}: {number(self.log_likelihood, 6)}, AIC: {number(self.aic, 6)}",
            f"{deviance}: {number(self.deviance, 6)} on {self.df_residual:,} degrees of freedom",
            self.closing_line(),
        ]


def _rounds() -> "Rounds[Fit, MixedFit]":
    from smr_server._kinds.mixed.rounds import run

    return run


KIND = model_kind(MixedFit, _rounds)
