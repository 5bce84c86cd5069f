"""What the analyst would have noticed had they seen the data, in plain words."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from smr_common.arrays import Bools, Floats
from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.layout import Layout
from smr_common.protocol.messages import SITE_WIDE
from smr_kinds.glm.iteration import TOLERANCE, FitState
from smr_kinds.glm.surrogate import Surrogate
from smr_server._inference.sites import RARE, listed
from smr_server._results.model_fit import Step, Test

_OVERDISPERSED = 1.2


def aliasing_warning(state: FitState, layout: Layout, from_centres: bool) -> str | None:
    return aliased_terms(layout, state.first.surrogate.estimable, from_centres)


def aliased_terms(layout: Layout, estimable: Bools, from_centres: bool) -> str | None:
    aliased = [name for name, kept in zip(layout.names, estimable, strict=True) if not kept]
    if not aliased:
        return None
    cause = "the earlier terms determine them" + (", at least in these blocks" if from_centres else "")
    advice = "Use more --blocks, or smr-exact." if from_centres else "Drop them, or a term that they repeat."
    return f"Aliased, so not estimated: {listed(aliased)}; {cause}. {advice}"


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


def separated_terms(layout: Layout, ranges: Floats, step: Floats, errors: Floats) -> str | None:
    reach = ranges.copy()
    reach[[c for group in layout.groups if not group.numbers for c in group.columns if c >= 0]] = 1.0
    moving = (np.abs(step) * reach > 0.2) & (errors * reach > 10)
    if not moving.any():
        return None
    return (
        f"Separation: {listed([layout.names[index] for index in np.flatnonzero(moving)])} predict(s) the outcome "
        "perfectly in some rows, so the estimates run towards infinity and their errors and p-values mean "
        "nothing. Pool or drop these levels or terms."
    )


def convergence_warning(history: Sequence[Step]) -> str:
    step = next((step.step for step in reversed(history) if step.step is not None), None)
    moved = "" if step is None else f": the last step was {step:.2g} standard errors, and must be under {TOLERANCE}"
    return f"Not converged after {len(history)} round(s){moved}. Do not rely on these estimates."


def overdispersion_warning(state: FitState, pearson: float) -> str | None:
    glm, df = state.last.surrogate.glm, state.df_residual
    binary = glm.family_name.is_binomial and state.response.likelihood_constant == 0
    if glm.family.estimates_dispersion or binary or df <= 0:
        return None
    if pearson / df < _OVERDISPERSED or special.chdtrc(df, pearson) > RARE:
        return None
    remedy = {FamilyName.BINOMIAL: "--family quasibinomial", FamilyName.POISSON: "--family quasipoisson"}
    return (
        f"Overdispersion: the variance is {pearson / df:.3g} times what the family assumes, so model-based "
        f"standard errors are too small. Try {remedy.get(glm.family_name, 'a smaller --theta')} or --robust."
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
