"""From the last round to the result: a covariance that includes the noise, and what to warn of."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import hypot, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName
from smr_common.formula.layout import Layout
from smr_common.formula.levels import fixed_levels
from smr_common.kinds.noisy_glm.sums import Fate
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan
from smr_server._inference.tables import Estimates, tabulate
from smr_server._kinds.noisy_glm.newton import Information, Iterate
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._kinds.noisy_glm.scaling import MadeUpRows
from smr_server._results.model_fit import Contribution
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.models import AgreedModel
from smr_server._rounds.noisy_stages import NoisyStages

_CLEAR = 4.0  # Standard deviations of the noise.
_WIDE = 6.0  # Bounds that span so many clipped residuals leave room for a tail.
_SKEWED = 1.5  # A count's variance over its mean.


@dataclass(frozen=True)
class LastRound:
    information: Information
    step: Floats
    shortened: bool
    fates: Floats
    squares: float  # The sum of the scores' squared norms, in units of the clipping norm.
    score_noise: float
    fates_noise: float
    squares_noise: float

    @property
    def is_weak(self) -> bool:
        """Whether the information in some direction is lost in its noise."""
        return bool(self.information.values[0] < self.information.floor)

    def dispersion(self, clip: float) -> tuple[float, float]:
        """Return the scores' variance over the information, and the standard deviation that noise gives it."""
        unit = clip**2 / self.information.trace
        ratio = max(self.squares, self.squares_noise) * unit
        trace_noise = self.information.noise * sqrt(len(self.step)) / self.information.trace
        return ratio, hypot(self.squares_noise * unit, ratio * trace_noise)


def noisy_fit(fit: Fit, layout: Layout, stages: NoisyStages, state: Iterate, last: LastRound) -> NoisyFit:
    privacy, p = stages.privacy, len(layout.names)
    dispersion = last.dispersion(state.clip)[0] if state.glm.family.estimates_dispersion else 1.0
    root = state.whitening.T @ last.information.power(-1, last.information.cautious(state.expected))
    # The last step was taken with the information's noise too.
    variance = (last.score_noise * state.clip) ** 2 + last.information.noise**2 * float(last.step @ last.step)
    sampling, noise = dispersion * root @ state.whitening, variance * root @ root.T
    estimates = Estimates(
        layout.names, layout.terms, state.beta, (sampling + sampling.T) / 2 + noise, np.ones(p, dtype=bool)
    )
    shares = np.diag(noise) / np.diag(estimates.covariance)
    moved = np.abs(state.whitening.T @ last.step) / np.sqrt(np.diag(estimates.covariance))
    converged = not (last.is_weak or last.shortened or moved.max() > 25)
    model = AgreedModel(fit, Plan(tuple(fixed_levels(fit.formula.response) or ()), (), 0), layout, {}, 0)
    result = tabulate(
        model,
        stages.parties.job,
        estimates,
        tuple(_sites(stages)),
        (),
        converged=converged,
        deviance=None,
        parameters=p,
    )
    result = replace(result, df_residual=max(0, result.df_residual), df_null=max(0, result.df_null)).with_warnings(
        *_warnings(layout, shares, converged),
        *_warnings_on_rows(state, last),
        *_tail_warning(fit, state, last),
        *stages.warnings,
    )
    return NoisyFit(
        **vars(replace(result, rounds=stages.number, dispersion=dispersion, method="noisy sums", approximate=True)),
        epsilon=privacy.epsilon,
        delta=privacy.delta,
        colluders=privacy.colluders if stages.parties.pools else None,
        noise_shares=dict(zip(layout.names, shares.tolist(), strict=True)),
    )


def _sites(stages: NoisyStages) -> Iterator[Contribution]:
    share = stages.privacy.stages[-1].shares[2]
    for name, sums in stages.answers.items():
        fates, noise = sums.arrays[2], stages.privacy.party_scale(share, stages.members(name))
        used, clipped, dropped = np.where((fates > _CLEAR * noise) | (np.arange(len(Fate)) == Fate.USED), fates, 0.0)
        rows, sent = max(0, round(used + clipped)), stages.parties.bytes_sent[name]
        yield Contribution(name, rows, round(dropped), 0, sent, 0, 0, 0, members=stages.parties.pools.get(name))


def _warnings(layout: Layout, shares: Floats, converged: bool) -> Iterator[Caution]:
    if noisy := [name for name, share in zip(layout.names, shares, strict=True) if share > 0.5]:
        names = (
            "every coefficient" if len(noisy) == len(shares) else ", ".join(noisy[:10]) + ", ..." * (len(noisy) > 10)
        )
        yield (
            WarningCode.NOISY.saying(
                f"Noise outweighs sampling error in {names}. The standard errors include it. More rows, fewer terms, "
                "a pool or a larger --epsilon would lessen it."
            )
        )
    if not converged:
        yield (
            WarningCode.NOT_CONVERGED.saying(
                "Not converged: the noise hides what the data say of some coefficient, so estimates and standard "
                "errors "
                "may be far off. Too few rows, a rare level, terms that determine one another or far too wide --bounds "
                "do this."
            )
        )


def _tail_warning(fit: Fit, state: Iterate, last: LastRound) -> Iterator[Caution]:
    """Noise can hide a long tail from the count of clipped rows, and from the choice of where to clip."""
    hidden, clipped = _CLEAR * last.fates_noise, last.fates[Fate.CLIPPED]
    if fit.family.is_binomial or hidden < 1 or clipped > hidden:
        return
    if fit.family is FamilyName.GAUSSIAN:
        y, kept = MadeUpRows(fit).values(fit.formula.response), state.clip / sqrt(state.leverage)
        if (width := float(np.nanmax(y) - np.nanmin(y))) < _WIDE * kept:
            return
        cause = f"Residuals beyond about {kept:.2g} were clipped, though the response's bounds span {width:.3g}."
        advice = "Fit its logarithm, or if it has no such tail, narrow its --bounds."
    elif last.dispersion(state.clip)[0] > _SKEWED or clipped > hidden / 2:
        cause, advice = "The counts vary widely, and large residuals were clipped.", "Cap the counts with pmin()."
    else:
        return
    yield (
        WarningCode.HIDDEN_TAIL.saying(
            f"{cause} Noise can hide up to {hidden:,.0f} such rows. If the response has a long tail, the estimates "
            f"describe the other rows, and their intervals do not allow for that. {advice}"
        )
    )


def _warnings_on_rows(state: Iterate, last: LastRound) -> Iterator[Caution]:
    (used, clipped, dropped), clear = last.fates.tolist(), max(_CLEAR * last.fates_noise, 0.5)
    total = max(used, 0.0) + max(clipped, 0.0) + max(dropped, 0.0)
    if dropped > clear:
        yield (
            WarningCode.DROPPED_ROWS.saying(
                f"About {dropped:,.0f} rows ({dropped / total:.1%}) count for nothing: a value is missing, infinite, "
                "unreadable or outside the family's range, or a level was too rare to be found."
            )
        )
    if clipped > clear:
        yield (
            WarningCode.CLIPPED_ROWS.saying(
                f"About {clipped:,.0f} rows have residuals so large that they were clipped, which pulls the estimates "
                "towards the other rows. Transform the response, or check its --bounds."
            )
        )
    ratio, noise = last.dispersion(state.clip)
    if not state.glm.family.estimates_dispersion and ratio - _CLEAR * noise > 1.2:
        yield (
            WarningCode.OVERDISPERSION.saying(
                f"Overdispersion: the variance is about {ratio:.2g} times what the family assumes, so the standard "
                "errors "
                f"are too small. Use --family quasi{state.glm.family_name}."
            )
        )
