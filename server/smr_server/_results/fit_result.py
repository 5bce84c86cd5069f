"""A finished fit, for Python."""

import copy
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import special

from smr_common.errors import SmrError
from smr_common.formula.columns import matching_columns
from smr_common.protocol.job import Fit
from smr_common.runtime.files import write_file
from smr_server._results import text
from smr_server._results.comparison import compare
from smr_server._results.prediction import predict, predictors
from smr_server._results.report import report_html
from smr_server._results.transcript import Transcript


class _Summary(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


class FitResult:
    """A fitted model, named as in statsmodels. An aliased term is NaN. Get one from `Federation.fit`."""

    def __init__(self, fit: Fit, document: dict[str, Any], transcript: Transcript) -> None:
        self._fit, self._document, self._transcript = fit, document, transcript
        self.job: str = document["job"]
        self.converged: bool = document["converged"]
        self.rounds: int = document["rounds"]
        self.nobs: int = document["rows"]
        self.df_resid: int = document["df_residual"]
        self.deviance: float | None = document["deviance"]
        self.null_deviance: float | None = document["null_deviance"]
        self.scale: float | None = document["dispersion"]
        self.aic: float | None = document["aic"]
        self.warnings: tuple[str, ...] = tuple(document["warnings"])

    def __repr__(self) -> str:
        return f"<FitResult {self.job}: {self._document['formula']}>"

    @property
    def params(self) -> pd.Series:
        return self.to_frame()["estimate"]

    @property
    def bse(self) -> pd.Series:
        return self.to_frame()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        return self.to_frame()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        return self.to_frame()["p_value"]

    def cov_params(self) -> pd.DataFrame:
        terms = self.params.index
        return pd.DataFrame(self._document["covariance"], index=terms, columns=terms, dtype=float)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return Wald intervals in the columns 0 and 1, at 1 - `alpha` or else at the fit's own level."""
        alpha = 1 - self._document["level"] if alpha is None else alpha
        if not 0 < alpha < 1:
            raise SmrError("options", "alpha must lie between 0 and 1, as 0.05 does.")
        uses_t = self._document["distribution"] == "t"
        width = (special.stdtrit(self.df_resid, 1 - alpha / 2) if uses_t else special.ndtri(1 - alpha / 2)) * self.bse
        return pd.DataFrame({0: self.params - width, 1: self.params + width})

    def summary(self) -> str:
        return _Summary("\n\n".join([text.summary(self._document), *(f"Warning: {w}" for w in self.warnings)]))

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient table, indexed by term."""
        return pd.DataFrame(self._document["coefficients"]).set_index("term").astype(np.float64)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return copy.deepcopy(self._document)

    def predict(
        self, frame: pd.DataFrame | Mapping[str, Any], *, linear: bool = False, site: str | None = None
    ) -> pd.Series:
        """Return each row's mean, or its linear predictor; NaN where a value is missing.

        An unseen level is an error. A model with site() needs `site`.
        """
        frame = pd.DataFrame(frame)
        headers = [header for header in frame.columns if isinstance(header, str)]
        arrays = {"": pa.nulls(len(frame))}
        for header in (header for name in predictors(self._fit) for header in matching_columns(name, headers)):
            try:
                arrays[header] = pa.array(frame[header], from_pandas=True)
            except (pa.ArrowException, TypeError):
                raise SmrError(
                    "predict", f"The column `{header}` mixes kinds of value, or is there twice. Make it one."
                ) from None
        values = predict(self._fit, self._document, pa.table(arrays), linear=linear, site=site)
        return pd.Series(values, index=frame.index, name="prediction")

    def compare(self, other: "FitResult") -> dict[str, Any]:
        """Return what `smr-server compare --json` prints."""
        return compare((self._fit, self._document), (other._fit, other._document))

    def write_report(self, path: str | PathLike[str]) -> None:
        write_file(Path(path), report_html(self._fit, self._document, self._transcript))
