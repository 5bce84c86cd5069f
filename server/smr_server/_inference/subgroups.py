"""A term's effect within the levels of some factors, from one fit for each factor."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smr_common.choices import FamilyName
from smr_common.formula.levels import level_names
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_common.protocol.further_fits import SubgroupFit, subgroup_fits
from smr_common.runtime.display import listed
from smr_server._inference.further_fits import FurtherResult, obstacle_of
from smr_server._inference.tables import Estimates, effect_figures, wald_tests
from smr_server._results.effects import SubgroupEffect, Subgroups, rounded
from smr_server._results.model_fit import ModelFit
from smr_server._results.warning_codes import Caution, WarningCode

_UNKNOWN = np.nan


def with_subgroups(fit: Fit, result: ModelFit, further: Sequence[FurtherResult]) -> ModelFit:
    """`further` has the result of each of `subgroup_fits`, or why it has none."""
    found, cautions = [], list[Caution]()
    for asked, own in zip(subgroup_fits(fit), further, strict=True):
        subject = f"The subgroups of `{asked.name}`"
        obstacle = obstacle_of(own, [WarningCode.BOUNDARY])
        if isinstance(own, ModelFit) and len({row.term for row in own.coefficients}) < len(own.coefficients):
            obstacle = "Several of their coefficients have one name. Rename a column or a level."
        if obstacle or not isinstance(own, ModelFit):
            cautions.append(WarningCode.LEFT_OUT.saying(f"{subject} are left out. {obstacle}"))
            continue
        found.append(subgroups := _of_factor(asked, own))
        if unknown := dict.fromkeys(each.level for each in subgroups.effects if np.isnan(each.estimate or 0.0)):
            text = f"{subject} have no effect in {listed(unknown)}: `{spell(asked.term)}` does not vary enough there."
            cautions.append(WarningCode.ALIASED.saying(text))
        if separation := obstacle_of(own, [WarningCode.SEPARATION]):
            cautions.append(WarningCode.SEPARATION.saying(f"{subject}: {separation}"))
        if own.rows < result.rows:
            text = f"{subject} leave out {result.rows - own.rows:,} further row(s) that have no value of it."
            cautions.append(WarningCode.DROPPED_ROWS.saying(text))
    return replace(result, subgroups=tuple(found)).with_warnings(*cautions, last=True)


def _of_factor(asked: SubgroupFit, own: ModelFit) -> Subgroups:
    variables, term, factor = asked.fit.formula.variables, spell(asked.term), spell(asked.factor)
    columns = [term + level for level in level_names(asked.term, own.levels.get(term, ()))[1:]] or [term]
    prefixes = [f"{name}:" for name in own.predictor_names] if asked.fit.family is FamilyName.MULTINOMIAL else [""]
    order = 1 if variables.index(asked.term) < variables.index(asked.factor) else -1
    place = {row.term: at for at, row in enumerate(own.coefficients)}
    beta = np.array([row.estimate for row in own.coefficients], dtype=np.float64)  # None is NaN.
    covariance = np.array(own.covariance, dtype=np.float64)
    effects, known = [], []
    for level in level_names(asked.factor, own.levels[factor]):
        places = {
            prefix + column: place[prefix + ":".join([column, factor + level][::order])]
            for prefix in prefixes
            for column in columns
        }
        # If one coefficient of a level is aliased, its others may be against another reference.
        is_known = bool(np.isfinite(beta[[*places.values()]]).all())
        known += [[*places.values()]] * is_known
        for name, at in places.items():
            estimate, variance = (beta[at], covariance[at, at]) if is_known else (_UNKNOWN, _UNKNOWN)
            figures = effect_figures(estimate, variance, own.level, own.df_of([at]), own.ratio is not None)
            effects.append(SubgroupEffect(**rounded(figures), term=name, level=level))
    identity = np.eye(len(beta))
    contrasts = np.concatenate([identity[:0], *(identity[places] - identity[known[0]] for places in known[1:])])
    differences = Estimates(
        [],
        {asked.name: range(len(contrasts))},
        contrasts @ np.nan_to_num(beta),
        contrasts @ np.nan_to_num(covariance) @ contrasts.T,
        np.ones(len(contrasts), dtype=bool),
        own.df_of(at for places in known for at in places),
    )
    tests = [rounded(vars(test)) for test in wald_tests(differences, least=1)]
    test: dict[str, Any] = tests[0] if tests else {"statistic": None, "df": 0, "p_value": None}
    return Subgroups(asked.name, own.job, own.rows, test["statistic"], test["df"], test["p_value"], tuple(effects))
