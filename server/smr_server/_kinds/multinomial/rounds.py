"""A multinomial model at the aggregator. It starts from the categories' shares."""

import numpy as np

from smr_common.formula.levels import level_names
from smr_common.kinds.multinomial.releases import multinomial_predictors
from smr_common.protocol.fit import Fit
from smr_server._inference.categories import category_fit, category_round
from smr_server._inference.score_search import ScoreLikelihood
from smr_server._kinds.multinomial.result import MultinomialFit
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import agree_on_model


def run(fit: Fit, parties: Parties) -> Dialogue[MultinomialFit]:
    model = yield from agree_on_model(fit, parties)
    layout, predictors = model.layout, multinomial_predictors(fit, model.plan)
    basis, weights = yield from category_round(model, parties)
    start = np.zeros((predictors.sloped, basis.root.shape[1]))
    if layout.intercept:
        start[:, 0] = np.log(weights[1:] / weights[0]) / basis.root[0, 0]
    solution = yield from ScoreLikelihood(model, parties, predictors.spread(basis.root)).solve(start.ravel(), 2)
    levels = level_names(fit.formula.response, model.plan.response)[1:]
    names = [f"{level}:{name}" for level in levels for name in layout.names]
    terms = {
        term: [k * predictors.p + at for k in range(len(levels)) for at in span] for term, span in layout.terms.items()
    }
    return MultinomialFit(**vars((yield from category_fit(solution, basis, predictors, names, terms))))
