"""From the maximum of the likelihood to the result, as lme4 defines it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import pi, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import LinkName
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_server._inference.diagnostics import aliased_terms, convergence_warning, separated_terms
from smr_server._inference.likelihoods import Basis
from smr_server._inference.newton import Search
from smr_server._inference.sites import contribution, site_warnings
from smr_server._inference.tables import Estimates, tabulate
from smr_server._inference.units import spreads_of, unit_warnings
from smr_server._inference.variance_search import VarianceEvaluation
from smr_server._kinds.mixed.result import MixedFit, RandomEffect
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Parties
from smr_server._rounds.models import AgreedModel

_FEW_GROUPS = 5
_MOST_DOUBT = 0.4  # The variance of a group's effect, given its rows, for each node beyond the third.
# The variance of the error of the latent variable that a binomial's link implies.
_LATENT = {LinkName.LOGIT: pi**2 / 3, LinkName.PROBIT: 1.0, LinkName.CLOGLOG: pi**2 / 6, LinkName.LOGLOG: pi**2 / 6}


@dataclass(frozen=True)
class Solution:
    search: Search[VarianceEvaluation]
    beta: Floats
    covariance: Floats
    last_step: Floats
    variance: float
    residual_variance: float | None  # Only a linear model has one.


def _quadrature_warning(fit: Fit, solution: Solution) -> str | None:
    """The more a group's effect is left in doubt, the less its likelihood is like a normal curve."""
    v, nodes = solution.variance, max(1, fit.quadrature)
    doubt = v * (1 - min(1.0, v * solution.search.best.precision))
    if not fit.integrates or doubt < _MOST_DOUBT * max(1, nodes - 3):
        return None
    method = "the Laplace approximation" if nodes == 1 else f"quadrature with {nodes} nodes"
    return (
        f"Each group tells little of its own effect, as with a rare outcome in small groups, so {method} may be far "
        f"from the maximum likelihood. Fit again with --quadrature {25 if nodes < 20 else min(100, 2 * nodes)}."
    )


def _spreads(basis: Basis) -> Floats:
    return np.asarray(2 * np.sqrt(np.abs(np.diag(basis.gram))[:-1] / basis.total("weight")))


def mixed_fit(model: AgreedModel, parties: Parties, basis: Basis, solution: Solution) -> MixedFit:
    fit, layout, search, scale = model.fit, model.layout, solution.search, solution.residual_variance
    constant = basis.total("likelihood_constant") * (2 if scale is None else 1)
    deviance = search.best.deviance - search.converged * search.best.step_size**2 - constant
    history = [replace(record, deviance=record.deviance and record.deviance - constant) for record in search.history]
    parameters = int(basis.estimable.sum()) + 1 + (scale is not None)
    estimates = Estimates(layout.names, layout.terms, solution.beta, solution.covariance, basis.estimable)
    noise = scale or _LATENT.get(fit.link)
    icc = noise and solution.variance / (solution.variance + noise)
    effect = RandomEffect(spell(fit.formula.groups[0]), sqrt(solution.variance), round(basis.total("groups")), icc)
    sites = tuple(contribution(name, described, None, parties) for name, described in model.descriptions.items())
    starts = {party: spreads_of(own.gram, own.shift) for party, own in basis.starts.items() if layout.intercept}
    separated = separated_terms(layout, _spreads(basis), solution.last_step, np.sqrt(np.diag(solution.covariance)))
    result = tabulate(
        model,
        parties.job,
        estimates,
        sites,
        history,
        converged=search.converged,
        deviance=deviance,
        parameters=parameters,
    )
    return MixedFit(
        **vars(replace(result, dispersion=scale or 1.0)),
        random_effects=(effect,),
        residual_sd=scale and sqrt(scale),
        log_likelihood=-deviance / 2,
        quadrature=fit.quadrature if fit.quadrature > 1 else None,
        reml=fit.reml or None,
    ).with_warnings(
        *WarningCode.NOT_CONVERGED.each([None if search.converged else convergence_warning(history)]),
        *_variance_warnings(effect, search.converged, fit.reml),
        *WarningCode.POOR_QUADRATURE.each([_quadrature_warning(fit, solution)]),
        *WarningCode.UNITS.each(unit_warnings(model, starts, {name: own[-1] for name, own in starts.items() if scale})),
        *WarningCode.SEPARATION.each([separated]),
        *WarningCode.ALIASED.each([aliased_terms(layout, basis.estimable, from_centres=False)]),
        *model.warnings,
        *site_warnings(sites),
    )


def _variance_warnings(effect: RandomEffect, converged: bool, reml: bool) -> Iterator[Caution]:
    if converged and not effect.sd:
        yield WarningCode.SINGULAR_FIT.saying(
            f"Singular fit: the variance between the groups of {effect.group} is estimated as zero, so the "
            "coefficients are those of the model without the random intercept."
        )
    if effect.groups < _FEW_GROUPS:
        bias = "" if reml else ", and too small on average"
        yield WarningCode.FEW_GROUPS.saying(
            f"Only {effect.groups} groups: their variance is poorly estimated{bias}. "
            f"Consider {effect.group} as a factor."
        )
