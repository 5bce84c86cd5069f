"""A finished fit, for Python."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from os import PathLike
from typing import Any
from weakref import WeakMethod

import numpy as np
import pandas as pd
from scipy import special

from smr_common.errors import SmrError
from smr_common.option_fields import converted, described
from smr_common.protocol.fit import Fit
from smr_common.runtime.documents import to_json
from smr_common.runtime.files import write_file
from smr_server._analyst.arguments import as_path, as_text
from smr_server._kinds.registry import report_of
from smr_server._outputs.column_kinds import predictor_kinds
from smr_server._outputs.comparison import compare
from smr_server._outputs.contrast import Contrast, contrast_of
from smr_server._outputs.new_rows import as_frame, read_frame, read_local_file
from smr_server._outputs.prediction import predict
from smr_server._outputs.table_result import flow_frame
from smr_server._results.effects import meta_analysis_records, subgroup_records
from smr_server._results.model_fit import Coefficient, ModelFit
from smr_server._rounds.transcript import Transcript


class _Summary(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    columns = [*rows[0]] if rows else [field.name for field in fields(Coefficient) if field.default is MISSING]
    return pd.DataFrame(rows, columns=columns).set_index("term").astype(np.float64)


class FitResult:
    """A fitted model, named as in statsmodels. An aliased term is NaN. Get one from `Federation.fit`."""

    def __init__(
        self, fit: Fit, result: ModelFit, transcript: Transcript, fetch: "Callable[[str], FitResult] | None" = None
    ) -> None:
        self._fetch = fetch and WeakMethod(fetch)  # A result must not keep a simulation running.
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
        self.theta: float | None = result.theta
        self.penalty: float | None = result.penalty
        self.warnings: tuple[str, ...] = result.warnings
        self.warning_codes: tuple[str, ...] = result.with_warnings().warning_codes or ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fetch": None}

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

    @property
    def random_effects(self) -> pd.DataFrame:
        """The random intercept's `sd`, `groups` and `icc`, by grouping. No group's own effect is known."""
        effects = self.to_dict().get("random_effects", [])
        return pd.DataFrame(effects, columns=["group", "sd", "groups", "icc"]).set_index("group")

    @property
    def thresholds(self) -> pd.DataFrame:
        """An ordinal model's thresholds, shaped as `to_frame`. Any other model has none."""
        return _frame(self.to_dict().get("thresholds", []))

    @property
    def subgroups(self) -> pd.DataFrame:
        """With `subgroups`: a row for each factor, level and term, with the factor's `interaction_p_value`."""
        return pd.DataFrame(subgroup_records(self._result.subgroups or ()))

    @property
    def meta_analysis(self) -> pd.DataFrame:
        """With `by_site`: a row for each term, whose `site` is None, and one for each party's own estimate of it."""
        return pd.DataFrame(meta_analysis_records(self._result.meta_analysis or ()))

    @property
    def baseline(self) -> pd.DataFrame:
        """With `baseline`: a row for each site or pool and each time. A hazard that is withheld is NaN."""
        rows = self.to_dict().get("baseline", [])
        return pd.DataFrame(rows, columns=["site", "time", "cumulative_hazard"]).astype({"cumulative_hazard": float})

    def cov_params(self) -> pd.DataFrame:
        terms = self.params.index
        return pd.DataFrame(self._result.covariance, index=terms, columns=terms, dtype=float)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Return Wald intervals in the columns 0 and 1, at 1 - `alpha` or else at the fit's own level."""
        alpha = 1 - self._result.level if alpha is None else converted(alpha, float, "alpha")
        if not 0 < alpha < 1:
            raise SmrError("options", "alpha must lie between 0 and 1, as 0.05 does.")
        dfs = [self._result.df_of([place]) for place in range(len(self.bse))]
        width = self.bse * (special.ndtri(1 - alpha / 2) if None in dfs else special.stdtrit(dfs, 1 - alpha / 2))
        return pd.DataFrame({0: self.params - width, 1: self.params + width})

    def contrast(self, weights: Mapping[str, float] | pd.Series) -> Contrast:
        """Return a weighted sum of coefficients, as in {"armhigh": 1, "armlow": -1}, with its interval and ratio."""
        if not isinstance(weights, Mapping | pd.Series):
            raise SmrError("options", f"Give each term's weight, as in {{'age': 10}}, not {described(weights)}.")
        read = {
            as_text(term, "term"): converted(weight, float, f"weights[{term!r}]") for term, weight in weights.items()
        }
        if len(read) < len(weights):
            raise SmrError("contrast", "A term is given twice. Give it once, with the sum of its weights.")
        return contrast_of(self._result, read)

    def summary(self) -> str:
        return _Summary("\n\n".join([self._result.text(), *(f"Warning: {w}" for w in self.warnings)]))

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient table, indexed by term."""
        return _frame(to_json(self._result.coefficients))

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return dict(self._result.printed())

    def predict(
        self,
        frame: pd.DataFrame | Mapping[str, Any] | str | PathLike[str],
        *,
        linear: bool = False,
        site: str | None = None,
        skip_unseen: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Return each row's mean, or its linear predictor; NaN where a value is missing. The rows may be in a file.

        A model of categories gives a frame, with a column for each, and so does a Cox model with `baseline`, for the
        survival to each time. That needs `site`, as a model with site() does. An unseen level is an error, or NaN with
        `skip_unseen`.
        """
        kinds, index = predictor_kinds(self._fit, self._result), None
        if isinstance(frame, str | PathLike):
            table = read_local_file(as_path(frame, "frame"), kinds)
        else:
            frame = as_frame(frame)
            table, index = read_frame(frame, kinds), frame.index
        site = None if site is None else as_text(site, "site")
        linear, skip = converted(linear, bool, "linear"), converted(skip_unseen, bool, "skip_unseen")
        values = predict(self._fit, self._result, table, linear=linear, site=site, skip_unseen=skip, warn=warnings.warn)
        columns = pd.DataFrame(values, index=index)
        return columns["prediction"] if list(values) == ["prediction"] else columns

    def compare(self, other: "FitResult | str") -> dict[str, Any]:
        """Return what `smr-server compare --json` prints. A job's id will do while the federation is open."""
        if isinstance(other, str):
            fetch = self._fetch and self._fetch()
            if not fetch:
                raise SmrError("closed", f"This result has no connection. Pass `federation.result({other!r})`.")
            other = fetch(other)
        if not isinstance(other, FitResult):
            raise SmrError("options", f"Compare with another result or a job's id, not {described(other)}.")
        return dict(to_json(compare((self._fit, self._result), (other._fit, other._result))))

    def flow(self) -> pd.DataFrame:
        """Return what `smr-server flow` prints: first for all sites, and then for each site or pool."""
        return flow_frame(self._result, self._transcript)

    def write_report(self, path: str | PathLike[str]) -> None:
        write_file(as_path(path, "path"), report_of(self._result, self._transcript))
