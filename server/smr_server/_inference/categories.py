"""The rounds and the result that ordinal and multinomial models share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.formula.levels import level_names
from smr_common.protocol.category_sums import CATEGORIES, CategorySums, Predictors
from smr_common.protocol.likelihood_sums import StartSums
from smr_common.protocol.messages import Query, Sums
from smr_common.protocol.score_representatives import SANDWICH, SandwichSums
from smr_common.protocol.wire.envelopes import rejected
from smr_server._inference.diagnostics import aliased_terms, separation_text
from smr_server._inference.likelihoods import Basis, basis_of
from smr_server._inference.sandwich import small_sample_factor, with_clusters
from smr_server._inference.score_search import ScoreSolution
from smr_server._inference.sites import site_warnings
from smr_server._inference.units import spreads_of, unit_warnings
from smr_server._results.model_fit import ModelFit
from smr_server._results.warning_codes import WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel


def category_round(model: AgreedModel, parties: Parties) -> Dialogue[tuple[Basis, Floats]]:
    """Return the design's basis, and each category's weight."""
    answers = yield from parties.require(Query(model.plan, 1, CATEGORIES), Sums)
    parts = {name: CategorySums(*sums.arrays) for name, sums in answers.items()}
    weights = np.sum([part.weights for part in parts.values()], axis=0)
    if weights.min() <= 0:
        raise rejected("a category that some site described has no weight")
    zero = np.zeros(1)
    starts = {name: StartSums(*own[:2], own.weights.sum(keepdims=True), zero, zero) for name, own in parts.items()}
    return basis_of(starts), weights


def category_fit(
    solution: ScoreSolution,
    basis: Basis,
    predictors: Predictors,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
) -> Dialogue[ModelFit]:
    """Return a result whose `coefficients` are all of the parameters."""
    model, search, fit = solution.model, solution.search, solution.model.fit
    rank, meat, clusters = len(search.best.point), None, 0
    if fit.cluster or fit.robust is not Robust.NONE:
        answers = yield from solution.parties.require(Query(model.plan, 0, SANDWICH, (solution.beta,)), Sums)
        parts = {name: SandwichSums(*sums.arrays) for name, sums in answers.items()}
        clusters = round(sum(float(part.clusters[0]) for part in parts.values()))
        changes = {name: predictors.spread(basis.root_about(basis.starts[name].shift[:-1])) for name in parts}
        meat = sum((changes[name].T @ part.meat @ changes[name] for name, part in parts.items()), np.zeros(()))
        meat = meat * small_sample_factor(fit, model.rows, model.rows - rank, clusters)
    result = solution.tabulated(names, terms, meat, rank)
    spreads = {name: spreads_of(own.gram, own.shift) for name, own in basis.starts.items() if model.layout.intercept}
    infinite = [name for name, runs in zip(names, solution.infinite, strict=True) if runs]
    result = replace(
        result,
        null_deviance=None if fit.formula.offsets else solution.first.deviance,
        df_null=model.rows - (len(model.plan.response) - 1) * fit.formula.intercept,
        response_levels=level_names(fit.formula.response, model.plan.response),
    ).with_warnings(
        *solution.search_warnings(" So do terms that separate the categories: leave those out, or join categories."),
        *WarningCode.SEPARATION.each([separation_text(infinite)]),
        *WarningCode.ALIASED.each([aliased_terms(model.layout, basis.estimable, from_centres=False)]),
        *WarningCode.UNITS.each(unit_warnings(model, spreads)),
        *model.warnings,
        *site_warnings(result.sites),
    )
    return with_clusters(result, fit, clusters, rank)
