"""From the last round to the result, as R's `summary(coxph())` and `cox.zph()` define it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from smr_common.choices import Robust
from smr_common.formula.spelling import spell
from smr_common.kinds.cox.releases import HazardSums
from smr_common.protocol.score_representatives import SandwichSums, derivatives
from smr_server._inference.sandwich import with_clusters
from smr_server._inference.score_search import ScoreSolution, chi_squared, score_test
from smr_server._inference.sites import RARE, listed, site_warnings
from smr_server._inference.units import Spread, unit_warnings
from smr_server._kinds.cox.result import CoxFit
from smr_server._results.model_fit import WaldTest
from smr_server._results.warning_codes import Caution, WarningCode

_ENOUGH_EVENTS = 10


@dataclass(frozen=True)
class CoxSolution(ScoreSolution):
    events: dict[str, int | None]
    sandwich: SandwichSums | None
    hazards: dict[str, HazardSums] | None


def cox_fit(solution: CoxSolution) -> CoxFit:
    model, first, sandwich = solution.model, solution.first, solution.sandwich
    fit, layout, deviance, rank = model.fit, model.layout, solution.deviance, int(solution.estimable.sum())
    hazards = tuple(_proportional_hazards(solution))
    counts = [count for count in solution.events.values() if count is not None]
    result = solution.tabulated(layout.names, layout.terms, sandwich.meat if sandwich else None, rank)
    result = result.with_warnings(
        *solution.search_warnings(),
        *_warnings(solution, hazards),
        *WarningCode.UNITS.each(unit_warnings(model, dict(_spreads(solution)))),
        *site_warnings(result.sites, "an interaction with site()"),
        *model.warnings,
    )
    result = with_clusters(result, fit, round(sandwich.clusters[0]) if sandwich else 0, rank=0)
    return CoxFit(
        **vars(
            replace(result, null_deviance=first.deviance, df_null=model.rows, robust=Robust.HC0 if sandwich else None)
        ),
        ties="efron",
        strata=tuple(dict.fromkeys(["site()", *map(spell, fit.formula.strata)])),
        events=sum(counts) if len(counts) == len(solution.events) else None,
        events_by_site=solution.events,
        log_likelihood=-deviance / 2,
        null_log_likelihood=-first.deviance / 2,
        likelihood_ratio_test=chi_squared(max(0.0, first.deviance - deviance), rank),
        score_test=chi_squared(float(first.score @ first.step), rank),
        proportional_hazards=hazards,
    )


def _spreads(solution: CoxSolution) -> Iterator[tuple[str, list[Spread]]]:
    """At zero, the information for each event is a column's variance among those at risk. Its mean is not told."""
    first = solution.first
    for party, summary in first.summaries.items():
        if (events := solution.events[party] or 0) >= _ENOUGH_EVENTS and not solution.model.fit.weights:
            variances = derivatives(summary.representatives, first.beta, first.basis)[1].diagonal() / events
            yield party, [Spread(np.nan, sd) for sd in np.sqrt(variances.clip(min=0)).tolist()]


def _proportional_hazards(solution: CoxSolution) -> Iterator[WaldTest]:
    """Yield score tests for adding x g(t), for each term's columns and then for all."""
    if not solution.hazards:
        return
    sums = HazardSums(*(np.sum(parts, axis=0) for parts in zip(*solution.hazards.values(), strict=True)))
    explained = sums.cross_information @ solution.search.best.root
    variance = sums.information - explained @ explained.T
    for term, span in [*solution.model.layout.terms.items(), ("GLOBAL", range(len(variance)))]:
        columns = [column for column in span if solution.estimable[column]]
        size = np.diag(sums.information)[columns]
        if test := score_test(sums.score[columns], variance[np.ix_(columns, columns)], size):
            yield WaldTest(term, test.df, test.statistic, test.p_value)


def _warnings(solution: CoxSolution, hazards: Sequence[WaldTest]) -> Iterator[Caution]:
    fit, names = solution.model.fit, np.array(solution.model.layout.names)
    if infinite := names[solution.infinite].tolist():
        yield WarningCode.SEPARATION.saying(
            f"Monotone likelihood: the estimates of {listed(infinite)} run towards infinity, as when "
            "a level has no event. Their errors and p-values mean nothing. Pool or drop these levels or terms."
        )
    if aliased := names[~solution.estimable].tolist():
        yield WarningCode.ALIASED.saying(
            f"Aliased, so not estimated: {listed(aliased)}; they are constant within "
            "each site and stratum, or the earlier terms determine them. Drop them, or a term that they repeat."
        )
    if empty := [name for name, count in solution.events.items() if count == 0]:
        yield WarningCode.NO_EVENTS.saying(
            f"No events at {listed(empty)}, whose rows therefore add nothing to the fit."
        )
    if solution.sandwich and not fit.cluster and fit.robust is Robust.NONE:
        yield WarningCode.FRACTIONAL_WEIGHTS.saying(
            "Some weights are not whole numbers, so the standard errors are robust, as they are in R."
        )
    if not solution.is_regular:
        return
    untested = [
        name for name, sums in (solution.hazards or {}).items() if solution.events[name] != 0 and not sums.tested[0]
    ]
    if fit.impute:
        yield WarningCode.NOT_TESTED.saying(
            "Proportional hazards are not tested with --impute. A fit without it tests them on the complete rows."
        )
    elif not hazards:
        yield WarningCode.NOT_TESTED.saying(
            "Proportional hazards were not tested: there are too few events or event times for the sites' rules."
        )
    elif untested:
        yield WarningCode.NOT_TESTED.saying(
            f"The test of proportional hazards leaves out {listed(untested)}, with too few events."
        )
    if drifting := [test.term for test in hazards[:-1] if test.p_value < RARE and not solution.sandwich]:
        yield WarningCode.NOT_PROPORTIONAL.saying(
            f"The hazards of {listed(drifting)} are not proportional, so each ratio is an average over time."
        )
