"""What the analyst would have noticed had they seen the data, in plain words."""

import numpy as np
from scipy import special

from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.layout import Layout
from smr_common.protocol.messages import SITE_WIDE
from smr_server._inference.diagnostics import separated_terms
from smr_server._inference.sites import RARE
from smr_server._kinds.glm.iteration import FitState
from smr_server._kinds.glm.surrogate import Surrogate
from smr_server._results.model_fit import Test

_OVERDISPERSED = 1.2


def separation_warning(state: FitState, layout: Layout) -> str | None:
    """A separated term keeps moving eta by about 1 a step, while the information about it vanishes."""
    last, family = state.last, state.last.surrogate.glm.family
    if family.low != 0 or not family.admits(np.zeros(1))[0]:
        return None
    first = state.first.surrogate.table
    blocks = first.x[first.block != SITE_WIDE]
    w = state.first.surrogate.weights(state.first.beta)[0]
    within = np.sqrt(
        w[first.block == SITE_WIDE] @ np.square(first.x[first.block == SITE_WIDE]) / w[first.block != SITE_WIDE].sum()
    )
    reach = np.maximum(np.ptp(blocks, axis=0), within)
    try:
        root = last.surrogate.covariance_root(last.estimate if last.number == 1 else last.beta)
    except SmrError:
        return None
    return separated_terms(layout, reach, last.estimate - last.beta, np.linalg.norm(root, axis=1))


def overdispersion_warning(state: FitState, pearson: float, is_theta_given: bool = False) -> str | None:
    glm, df = state.last.surrogate.glm, state.df_residual
    binary = glm.family_name.is_binomial and state.response.likelihood_constant == 0
    if glm.family.estimates_dispersion or binary or df <= 0:
        return None
    if pearson / df < _OVERDISPERSED or special.chdtrc(df, pearson) > RARE:
        return None
    quasi = {FamilyName.BINOMIAL: "--family quasibinomial or ", FamilyName.POISSON: "--family quasipoisson or "}
    remedy = "a smaller --theta or " if is_theta_given else quasi.get(glm.family_name, "")
    return (
        f"Overdispersion: the variance is {pearson / df:.3g} times what the family assumes, so model-based "
        f"standard errors are too small. Try {remedy}--robust."
    )


def site_tests(state: FitState, dispersion: float) -> dict[str, tuple[float, Test | None]]:
    """For each site, find its share of the information, and test whether it needs coefficients of its own.

    With I the pooled information, a site's score at the pooled fit has variance I_s - I_s inv(I) I_s.
    """
    last = state.last
    beta = last.estimate
    root = last.surrogate.covariance_root(beta)
    tests = {}
    for site, summary in last.summaries.items():
        own = Surrogate(last.surrogate.glm, summary.representatives)
        w, r = own.weights(beta)
        x = own.table.x @ root  # In these coordinates, I is the identity.
        shares, directions = np.linalg.eigh((x.T * w) @ x)
        variances = shares * (1 - shares)
        shared = variances > 1e-9
        with np.errstate(all="ignore"):
            statistic = float((np.square(r @ x @ directions[:, shared]) / variances[shared]).sum() / dispersion)
        df = int(shared.sum())
        tests[site] = float(shares.mean()), Test(statistic, df, float(special.chdtrc(df, statistic))) if df else None
    return tests
