"""A finished job that is no fit, for Python."""

from dataclasses import fields
from os import PathLike
from typing import Any

import pandas as pd

from smr_common.runtime.documents import to_json
from smr_common.runtime.files import write_file
from smr_server._analyst.arguments import as_path
from smr_server._kinds.evaluate.result import Evaluated, Threshold
from smr_server._kinds.registry import report_of
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._results.flow import flow_of
from smr_server._results.result import Result
from smr_server._rounds.transcript import Transcript

_FIGURES = {"time": float, "survival": float, "conf_low": float, "conf_high": float, "at_risk": int}


def flow_frame(result: Result, transcript: Transcript) -> pd.DataFrame:
    return pd.DataFrame(to_json(flow_of(transcript.signed.job.task, result))).convert_dtypes()


class TableResult:
    """A table of figures, such as `Federation.describe` gives."""

    def __init__(self, result: Result, transcript: Transcript) -> None:
        self._result, self._transcript = result, transcript
        self.job: str = result.job
        self.warnings: tuple[str, ...] = result.cautions()

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """Return what the command prints."""
        return "\n\n".join([self._result.text(), *(f"Warning: {warning}" for warning in self.warnings)])

    def to_frame(self) -> pd.DataFrame:
        """Return what `--csv` writes. A figure that is withheld is missing."""
        return pd.DataFrame(self._result.records())

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return dict(self._result.printed())

    def flow(self) -> pd.DataFrame:
        """Return what `smr-server flow` prints: first for all sites, and then for each site or pool."""
        return flow_frame(self._result, self._transcript)

    def write_report(self, path: str | PathLike[str]) -> None:
        write_file(as_path(path, "path"), report_of(self._result, self._transcript))


class EvaluationResult(TableResult):
    """How well a model predicts, from `Federation.evaluate`. The attributes are over all rows.

    A binary model has `auc`, `brier`, `gini` and `ks`, a Cox model `concordance`, and any other `rmse`. Those that it
    lacks are None.
    """

    def __init__(self, result: Evaluated, transcript: Transcript) -> None:
        super().__init__(result, transcript)
        self.nobs: int = result.rows
        self.auc: float | None = result.auc
        self.brier: float | None = result.brier
        self.gini: float | None = result.gini
        self.ks: float | None = result.ks
        self.rmse: float | None = result.rmse
        self.concordance: float | None = result.concordance

    @property
    def thresholds(self) -> pd.DataFrame:
        """For a binary model: sensitivity, specificity and predictive values at the edges of the bins."""
        return pd.DataFrame(self.to_dict().get("thresholds", []), columns=[field.name for field in fields(Threshold)])


class SurvivalResult(TableResult):
    """Kaplan-Meier curves and their log-rank test, or cumulative incidences. Get them from `Federation.survival`."""

    _result: SurvivalCurves

    def __init__(self, result: SurvivalCurves, transcript: Transcript) -> None:
        super().__init__(result, transcript)
        self.nobs: int = result.rows
        self.pvalue: float | None = result.log_rank_test.p_value if result.log_rank_test else None
        exact = result.stratified_log_rank_test
        self.stratified_pvalue: float | None = exact.p_value if exact else None

    def __repr__(self) -> str:
        return f"<SurvivalResult {self.job}: {self._result.formula}>"

    def to_frame(self, *, steps: bool = False) -> pd.DataFrame:
        """Return a row for each group and time, or with `steps` for each visible step of the curves."""
        has_causes = self._result.has_causes
        rows = [
            {"group": curve.group, "cause": curve.cause} | to_json(point)
            for curve in self._result.curves
            for point in (curve.steps if steps else curve.points)
        ]
        figures = {"incidence" if has_causes and name == "survival" else name: kind for name, kind in _FIGURES.items()}
        return pd.DataFrame(rows, columns=["group", *["cause"] * has_causes, *figures]).astype(figures)
