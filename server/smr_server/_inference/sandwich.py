"""What robust and clustered covariances share, as R's sandwich package defines them."""

from dataclasses import replace

from smr_common.choices import Robust
from smr_common.errors import SmrError
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_server._results.model_fit import ModelFit
from smr_server._results.warning_codes import WarningCode

_FEW_CLUSTERS = 30


def small_sample_factor(fit: Fit, rows: int, df_residual: int, clusters: int) -> float:
    if fit.cluster and clusters < 2:
        name = spell(fit.cluster)
        raise SmrError("levels", f"`{name}` makes one cluster, which gives no variance. Choose another --cluster.")
    hc1 = (rows - bool(fit.cluster)) / max(1, df_residual) if fit.robust is Robust.HC1 else 1.0
    return clusters / (clusters - 1) * hc1 if fit.cluster else hc1


def with_clusters(result: ModelFit, fit: Fit, clusters: int, rank: int) -> ModelFit:
    if fit.cluster is None:
        return result
    text = f"Only {clusters} clusters: the standard errors may be too small." if clusters < _FEW_CLUSTERS else None
    if clusters <= rank:
        text = (
            f"Only {clusters} clusters for {rank} coefficients: the covariance is singular, and the standard errors "
            "and Wald tests are not to be trusted."
        )
    robust = Robust.HC1 if fit.robust is Robust.HC1 else Robust.HC0
    named = replace(result, robust=robust, cluster=spell(fit.cluster), clusters=clusters)
    return named.with_warnings(*WarningCode.FEW_GROUPS.each([text]))
