"""A fitted ordinal model. docs/categories.md explains each field."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from smr_common.choices import LinkName
from smr_common.protocol.fit import Fit
from smr_server._kinds.kind import Rounds, model_kind
from smr_server._results.model_fit import Coefficient, ModelFit, WaldTest, rows_of_tests

if TYPE_CHECKING:
    from smr_common.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class OrdinalFit(ModelFit):
    thresholds: tuple[Coefficient, ...]
    joint_covariance: list[list[float | None]]  # Of the coefficients, and then the thresholds.
    proportional_odds: tuple[WaldTest, ...]  # Each term's score test, then that of all, named GLOBAL.

    @property
    def parameters(self) -> int:
        return super().parameters + len(self.thresholds)

    def joint_estimates(self) -> tuple[tuple[Coefficient, ...], list[list[float | None]]]:
        return (*self.coefficients, *self.thresholds), self.joint_covariance

    def response_lines(self) -> list[str]:
        return [f"The order is {' < '.join(self.response_levels)}. A positive coefficient favours the later levels."]

    def further_tables(self) -> dict[str, list[list[str]]]:
        header, *rows = replace(self, coefficients=self.thresholds, ratio=None).coefficient_rows()
        tables = {"Thresholds": [["Threshold", *header[1:]], *rows]}
        if self.proportional_odds:
            title = "Proportional odds" if self.link == LinkName.LOGIT else "Equal slopes"
            tables[f"Test of {title.lower()}"] = rows_of_tests(title, self.proportional_odds)
        return tables

    def statistic_lines(self) -> list[str]:
        assumes = ["The test of equal slopes assumes independent rows."] * bool(self.robust and self.proportional_odds)
        return [*assumes, *super().statistic_lines()]

    @property
    def parameter_names(self) -> list[str]:
        return [row.term for row in (*self.coefficients, *self.thresholds)]

    def slopes(self) -> list[float]:
        return [0.0, *super().slopes()]

    def predicted(self, eta: "Floats") -> "dict[str, Floats]":
        import numpy as np

        from smr_common.kinds.ordinal.latent import category_curves

        thresholds = np.array([row.estimate for row in self.thresholds], dtype=np.float64)
        return dict(zip(self.response_levels, category_curves(LinkName(self.link), thresholds, eta[0])[0], strict=True))


def _rounds() -> "Rounds[Fit, OrdinalFit]":
    from smr_server._kinds.ordinal.rounds import run

    return run


KIND = model_kind(OrdinalFit, _rounds)
