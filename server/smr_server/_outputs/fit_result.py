"""A finished fit, for Python."""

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
from smr_common.protocol.fit import Fit
from smr_common.runtime.documents import to_json
from smr_common.runtime.files import write_file
from smr_server._outputs.comparison import compare
from smr_server._outputs.prediction import predict, predictors
from smr_server._outputs.report import report_of
from smr_server._results.model_fit import ModelFit
from smr_server._rounds.transcript import Transcript


class _Summary(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


class FitResult:
    """A fitted model, named as in statsmodels. An aliased term is NaN. Get one from `Federation.fit`."""

    def __init__(self, fit: Fit, result: ModelFit, transcript: Transcript) -> None:
        self._fit, self._result, self._transcript = fit, result, transcript
        self.job: str = result.job
        self.converged: bool = result.converged
        self.rounds: int = result.rounds
        self.nobs: int = result.rows
        self.df_resid: int = result.df_residual
        self.deviance: float | None = result.deviance
        self.null_deviance: float | None = result.null_deviance
        self.scale: float | None = result.dispersion
        self.aic: float | None = result.aic
        self.warnings: tuple[str, ...] = result.warnings

    def __repr__(self) -> str:
        return f"<FitResult {self.job}: {self._result.formula}>"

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
        return pd.DataFrame(self._result.covariance, index=terms, columns=terms, dtype=float)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return Wald intervals in the columns 0 and 1, at 1 - `alpha` or else at the fit's own level."""
        alpha = 1 - self._result.level if alpha is None else alpha
        if not 0 < alpha < 1:
            raise SmrError("options", "alpha must lie between 0 and 1, as 0.05 does.")
        uses_t = self._result.distribution == "t"
        width = (special.stdtrit(self.df_resid, 1 - alpha / 2) if uses_t else special.ndtri(1 - alpha / 2)) * self.bse
        return pd.DataFrame({0: self.params - width, 1: self.params + width})

    def summary(self) -> str:
        return _Summary("\n\n".join([self._result.text(), *(f"Warning: {w}" for w in self.warnings)]))

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient table, indexed by term."""
        return pd.DataFrame(to_json(self._result.coefficients)).set_index("term").astype(np.float64)

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return dict(self._result.printed())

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
        values = predict(self._fit, self._result, pa.table(arrays), linear=linear, site=site)
        return pd.Series(values, index=frame.index, name="prediction")

    def compare(self, other: "FitResult") -> dict[str, Any]:
        """Return what `smr-server compare --json` prints."""
        return dict(to_json(compare((self._fit, self._result), (other._fit, other._result))))

    def write_report(self, path: str | PathLike[str]) -> None:
        write_file(Path(path), report_of(self._result, self._transcript))
