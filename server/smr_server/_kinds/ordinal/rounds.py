"""An ordinal model at the aggregator. It starts from the categories' shares, and ends with a test of equal slopes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.formula.layout import Layout
from smr_common.formula.levels import level_names
from smr_common.kinds.ordinal.latent import flat_thresholds
from smr_common.kinds.ordinal.releases import ODDS, ordinal_predictors
from smr_common.limits import LIMITS
from smr_common.protocol.category_sums import Predictors
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Query, Sums
from smr_common.statistics.scoring import inverse_root
from smr_server._inference.categories import category_fit, category_round
from smr_server._inference.likelihoods import Basis
from smr_server._inference.newton import Search
from smr_server._inference.score_search import ScoreEvaluation, ScoreLikelihood, ScoreSolution, score_test
from smr_server._inference.sites import RARE, listed
from smr_server._kinds.ordinal.result import OrdinalFit
from smr_server._results.model_fit import WaldTest
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import agree_on_model

_LEAST_GAP = 0.1  # The share of the gap between two thresholds that one step must leave.


@dataclass
class _Ordered(ScoreLikelihood):
    thresholds: int = 1

    def onward(self, search: Search[ScoreEvaluation]) -> Floats:
        """Keep the thresholds in order."""
        point = search.best.point
        step = super().onward(search) - point
        closing = -np.diff(step[-self.thresholds :]) / np.diff(point[-self.thresholds :])
        return np.asarray(point + step / max(1.0, closing.max(initial=0.0) / (1 - _LEAST_GAP)))


def run(fit: Fit, parties: Parties) -> Dialogue[OrdinalFit]:
    model = yield from agree_on_model(fit, parties)
    layout, predictors = model.layout, ordinal_predictors(fit, model.plan)
    basis, weights = yield from category_round(model, parties)
    thresholds = flat_thresholds(fit.link, weights) + basis.centre[-1]
    likelihood = _Ordered(model, parties, predictors.spread(basis.root), thresholds=len(thresholds))
    solution = yield from likelihood.solve(np.pad(thresholds, (basis.root.shape[1] - 1, 0)), 2)
    levels, slopes = level_names(fit.formula.response, model.plan.response), predictors.p - 1
    names = [*layout.names[1:], *map("|".join, pairwise(levels))]
    terms = {term: [at - 1 for at in span] for term, span in layout.terms.items()}
    whole = yield from category_fit(solution, basis, predictors, names, terms)
    tests, cautions = yield from _equal_slopes(solution, basis, predictors)
    result = replace(
        whole, coefficients=whole.coefficients[:slopes], covariance=[row[:slopes] for row in whole.covariance[:slopes]]
    )
    return OrdinalFit(
        **vars(result),
        thresholds=tuple(
            replace(row, ratio=None, ratio_low=None, ratio_high=None) for row in whole.coefficients[slopes:]
        ),
        joint_covariance=whole.covariance,
        proportional_odds=tests,
    ).with_warnings(*cautions, last=True)


def _equal_slopes(
    solution: ScoreSolution, basis: Basis, predictors: Predictors
) -> Dialogue[tuple[tuple[WaldTest, ...], list[Caution]]]:
    model, count = solution.model, predictors.thresholds
    if not solution.is_regular or count < 2 or basis.root.shape[1] < 2:
        return (), []
    answers = None
    if count * predictors.p <= LIMITS.coefficients:
        _, answers = yield from solution.parties.ask(Query(model.plan, 0, ODDS, (solution.beta,)), Sums)
    told = {name: sums.arrays for name, sums in (answers or {}).items() if sums.arrays[1].any()}
    if not told:
        text = "Proportional odds were not tested: the sites have too few rows for a slope at each threshold."
        return (), [WarningCode.NOT_TESTED.saying(text)]
    tests, cautions = tuple(_score_tests(model.layout, basis, count, told)), []
    if absent := sorted(model.descriptions.keys() - told.keys()):
        cautions += [
            WarningCode.NOT_TESTED.saying(
                f"The test of proportional odds leaves out {listed(absent)}, with too few rows."
            )
        ]
    is_independent = not model.fit.cluster and model.fit.robust is Robust.NONE
    if is_independent and (unequal := [test.term for test in tests[:-1] if test.p_value < RARE]):
        cautions += [
            WarningCode.NOT_PROPORTIONAL.saying(
                f"The effects of {listed(unequal)} differ between thresholds, so each coefficient is an average "
                "over them. "
                "--family multinomial does not assume them equal."
            )
        ]
    return tests, cautions


def _score_tests(layout: Layout, basis: Basis, count: int, told: Mapping[str, Sequence[Floats]]) -> Iterator[WaldTest]:
    """Test, for each term and then for all, that its coefficients are the same at every threshold."""
    p = len(layout.names)
    score, information = np.zeros(count * p), np.zeros((count * p, count * p))
    for name, (own_score, own_information) in told.items():
        change = Predictors(p, count).shifting(basis.starts[name].shift - basis.centre)
        score, information = score + own_score @ change, information + change.T @ own_information @ change
    columns = np.eye(p)
    shared = np.hstack(
        [np.kron(np.eye(count), columns[:, :1]), np.kron(np.ones((count, 1)), basis.centred_root[:, 1:])]
    )
    explained = shared @ inverse_root(shared.T @ information @ shared)
    pull = information @ explained
    score, variance = score - pull @ (score @ explained), information - pull @ pull.T
    for term, span in [*layout.terms.items(), ("GLOBAL", range(1, p))]:
        places = [k * p + column for k in range(1, count) for column in span if basis.estimable[column]]
        if test := score_test(score[places], variance[np.ix_(places, places)], information.diagonal()[places]):
            yield WaldTest(term, test.df, test.statistic, test.p_value)
