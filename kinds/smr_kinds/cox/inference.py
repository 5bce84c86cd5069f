"""From the last round to the result, as R's `summary(coxph())` and `cox.zph()` define it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.formula.spelling import spell, spell_formula
from smr_kinds.cox.exchanges import HazardSums, SandwichSums, derivatives
from smr_kinds.cox.iteration import TOLERANCE, FitState
from smr_kinds.cox.result import CoxFit
from smr_server._inference.sites import RARE, contribution, listed, site_warnings
from smr_server._inference.tables import Estimates, coefficient_table, wald_tests
from smr_server._inference.units import Spread, unit_warnings
from smr_server._results.model_fit import Contribution, Test, WaldTest
from smr_server._rounds.dialogue import Parties
from smr_server._rounds.models import AgreedModel

_FEW_CLUSTERS = 30
_ENOUGH_EVENTS = 10


@dataclass(frozen=True)
class Findings:
    model: AgreedModel
    parties: Parties
    state: FitState
    events: dict[str, int | None]
    sandwich: SandwichSums | None
    hazards: dict[str, HazardSums] | None


def _spreads(findings: Findings) -> Iterator[tuple[str, list[Spread]]]:
    """At zero, the information for each event is a column's variance among those at risk. Its mean is not told."""
    first = findings.state.first
    for party, summary in first.summaries.items():
        if (events := findings.events[party] or 0) >= _ENOUGH_EVENTS and not findings.model.fit.weights:
            variances = derivatives(summary.representatives, first.beta)[1].diagonal() / events
            yield party, [Spread(np.nan, sd) for sd in np.sqrt(variances.clip(min=0)).tolist()]


def fitted_model(findings: Findings) -> CoxFit:
    model, state, sandwich = findings.model, findings.state, findings.sandwich
    fit, layout, first, last = model.fit, model.layout, state.first, state.last
    covariance = last.root @ last.root.T
    if sandwich:
        covariance = covariance @ sandwich.meat @ covariance
    # The last step lowers the deviance by the score times the step.
    beta, fall = (last.estimate, float(last.score @ last.step)) if state.converged else (last.beta, 0.0)
    estimates = Estimates(beta, covariance, first.estimable, None)
    deviance, rank = last.deviance - fall, int(first.estimable.sum())
    sites, hazards = tuple(_sites(findings)), tuple(_proportional_hazards(findings))
    counts = [count for count in findings.events.values() if count is not None]
    return CoxFit(
        job=findings.parties.job,
        converged=state.converged,
        rounds=len(state.history),
        rows=model.rows,
        deviance=deviance,
        null_deviance=first.deviance,
        dispersion=1.0,
        aic=deviance + 2 * rank,
        df_residual=model.rows - rank,
        coefficients=coefficient_table(layout, estimates, fit.level, ratios=True),
        sites=sites,
        warnings=(
            *_warnings(findings, hazards),
            *unit_warnings(model, dict(_spreads(findings))),
            *site_warnings(sites, "an interaction with site()"),
            *model.warnings,
        ),
        df_null=model.rows,
        formula=spell_formula(fit.formula),
        family=fit.family,
        link=fit.link,
        theta=None,
        weights=spell(fit.weights) if fit.weights else None,
        where=spell(fit.where) if fit.where else None,
        method=fit.method,
        approximate=not state.converged,
        robust=Robust.HC0 if sandwich else None,
        distribution="z",
        level=fit.level,
        ratio="hazard ratio",
        response_levels=model.plan.response,
        levels={spell(v): levels for v, levels in zip(fit.formula.variables, layout.levels, strict=True) if levels},
        covariance=estimates.covariance_rows(),
        wald_tests=wald_tests(layout, estimates),
        history=tuple(state.history),
        ties="efron",
        strata=tuple(dict.fromkeys(["site()", *map(spell, fit.formula.strata)])),
        events=sum(counts) if len(counts) == len(findings.events) else None,
        events_by_site=findings.events,
        cluster=spell(fit.cluster) if fit.cluster else None,
        clusters=round(sandwich.clusters[0]) if fit.cluster and sandwich else None,
        log_likelihood=-deviance / 2,
        null_log_likelihood=-first.deviance / 2,
        likelihood_ratio_test=_test(max(0.0, first.deviance - deviance), rank),
        score_test=_test(float(first.score @ first.step), rank),
        proportional_hazards=hazards,
    )


def _test(statistic: float, df: int) -> Test:
    return Test(statistic, df, float(special.chdtrc(df, statistic)))


def _score_test(score: Floats, variance: Floats, size: Floats) -> Test | None:
    """Directions in which the variance is only rounding error, against the diagonal `size`, are not tested."""
    scale = np.sqrt(np.where(size > 0, size, np.inf))
    values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = values > 1e-9
    statistic = float((np.square(score / scale @ vectors[:, kept]) / values[kept]).sum())
    return _test(statistic, int(kept.sum())) if kept.any() else None


def _sites(findings: Findings) -> Iterator[Contribution]:
    """With I the pooled information, a party's score at the pooled fit has variance I_s - I_s inv(I) I_s."""
    state, last = findings.state, findings.state.last
    for name, description in findings.model.descriptions.items():
        table = last.summaries[name].representatives
        site = contribution(name, description, table, findings.parties)
        if state.converged:
            score, information = derivatives(table, last.beta)
            share = last.root.T @ information @ last.root
            own = (score - information @ last.step) @ last.root
            testable = not (findings.sandwich or state.infinite().any())
            test = _score_test(own, share - share @ share, np.ones(len(share))) if testable else None
            site = replace(site, information_share=float(np.trace(share)) / len(share), disagreement=test)
        yield site


def _proportional_hazards(findings: Findings) -> Iterator[WaldTest]:
    """Yield score tests for adding x g(t), for each term's columns and then for all."""
    if not findings.hazards:
        return
    last = findings.state.last
    sums = HazardSums(*(np.sum(parts, axis=0) for parts in zip(*findings.hazards.values(), strict=True)))
    explained = sums.cross_information @ last.root
    variance = sums.information - explained @ explained.T
    for term, span in [*findings.model.layout.terms.items(), ("GLOBAL", range(len(last.beta)))]:
        columns = [column for column in span if last.estimable[column]]
        size = np.diag(sums.information)[columns]
        if test := _score_test(sums.score[columns], variance[np.ix_(columns, columns)], size):
            yield WaldTest(term, test.df, test.statistic, test.p_value)


def _warnings(findings: Findings, hazards: Sequence[WaldTest]) -> Iterator[str]:
    fit, state, names = findings.model.fit, findings.state, np.array(findings.model.layout.names)
    if not state.converged:
        yield (
            f"Not converged after {len(state.history)} round(s): the next step would be {state.last.step_size:.2g} "
            f"standard errors, and must be under {TOLERANCE}. Do not rely on these estimates."
        )
        if state.declined:
            yield (
                f"A site declined {state.declined} step(s), at which one row would have dominated its sums. An outlier "
                "does this: transform the term, as with log(), or ask whether the sites can answer as a pool."
            )
    if (infinite := state.infinite()).any():
        yield (
            f"Monotone likelihood: the estimates of {listed(names[infinite].tolist())} run towards infinity, as when "
            "a level has no event. Their errors and p-values mean nothing. Pool or drop these levels or terms."
        )
    if not state.first.estimable.all():
        yield (
            f"Aliased, so not estimated: {listed(names[~state.first.estimable].tolist())}; they are constant within "
            "each site and stratum, or the earlier terms determine them. Drop them, or a term that they repeat."
        )
    if empty := [name for name, count in findings.events.items() if count == 0]:
        yield f"No events at {listed(empty)}, whose rows therefore add nothing to the fit."
    if findings.sandwich and not fit.cluster and fit.robust is Robust.NONE:
        yield "Some weights are not whole numbers, so the standard errors are robust, as they are in R."
    if findings.sandwich and fit.cluster and findings.sandwich.clusters[0] < _FEW_CLUSTERS:
        yield f"Only {findings.sandwich.clusters[0]:.0f} clusters: the standard errors may be too small."
    if not state.converged or infinite.any():
        return
    untested = [
        name for name, sums in (findings.hazards or {}).items() if findings.events[name] != 0 and not sums.tested[0]
    ]
    if not hazards:
        yield "Proportional hazards were not tested: there are too few events or event times for the sites' rules."
    elif untested:
        yield f"The test of proportional hazards leaves out {listed(untested)}, with too few events."
    if drifting := [test.term for test in hazards[:-1] if test.p_value < RARE and not findings.sandwich]:
        yield f"The hazards of {listed(drifting)} are not proportional, so each ratio is an average over time."
