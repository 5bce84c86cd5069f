"""The fits that follow a first one: one for each factor of --subgroups, and with --by-site one at each party.

Each is an ordinary job under the ordinary rules, so a site releases nothing of a new kind. The analyst's end joins
their results. No I/O.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from smr_common.choices import Method
from smr_common.formula.causes import is_factor_call
from smr_common.formula.naming import given_name
from smr_common.formula.signatures import calls_of, check_expression, columns_of, require_constants, width_of
from smr_common.formula.spelling import spell, spell_term
from smr_common.formula.tree import Column, Expr, Function, call_of
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit

F = Function
MOST_SUBGROUPS = 20


class SubgroupFit(NamedTuple):
    name: str  # Of the factor, as the analyst gave it.
    fit: "Fit"
    term: Expr  # The one whose effect is wanted.
    factor: Expr


def check_further_fits(fit: "Fit") -> None:
    flag, formula = "--subgroups" if fit.subgroups else "--by-site", fit.formula
    require(fit.method is Method.SMR_EXACT and not fit.rounds, f"{flag} needs smr-exact, without --rounds.")
    if fit.by_site:
        parts = filter(None, (*formula.variables, *formula.groups, fit.cluster))
        require(
            all(call.function is not F.SITE for expr in parts for call in calls_of(expr)),
            "--by-site fits each site alone, where site() has one level. Leave site() out.",
        )
    if fit.subgroups:
        _check_subgroups(fit)


def _check_subgroups(fit: "Fit") -> None:
    formula = fit.formula
    require(len(fit.subgroups) <= MOST_SUBGROUPS, f"--subgroups takes at most {MOST_SUBGROUPS} factors.")
    require(formula.intercept, "--subgroups needs a model with an intercept.")
    require(
        formula.terms[:1] == ((0,),),  # Interactions are sorted last, but variables stay as they were written.
        "--subgroups gives the effect of the formula's first term. Put the treatment first, as in y ~ arm + age.",
    )
    term = formula.variables[formula.terms[0][0]]
    own = set(columns_of(term))
    for other in formula.terms[1:]:
        parts = [formula.variables[at] for at in other]
        require(
            term not in parts and not any(own and own == set(columns_of(part)) for part in parts),
            f"`{spell(term)}` has no one effect, since it is also in `{spell_term(formula, other)}`. Leave that term "
            "out, or use `contrast`.",
        )
    require(width_of(term) == 1, f"`{spell(term)}` is a curve, which has no one effect. Put the treatment first.")
    for factor in fit.subgroups:
        check_expression(factor)
        require_constants(factor)
        require(
            _as_factor(factor) != _as_factor(term),
            f"--subgroups gives the effect of the formula's first term, which is `{spell(term)}` itself. Put the "
            "treatment first, as in y ~ arm + age.",
        )


def subgroup_fits(fit: "Fit") -> list[SubgroupFit]:
    return [_within_levels(fit.alone, factor) for factor in fit.subgroups]


def _within_levels(fit: "Fit", given: Expr) -> SubgroupFit:
    """`y ~ arm + age` becomes `y ~ age + factor(sex) + arm:factor(sex)`, with a coefficient of arm for each level."""
    formula, factor = fit.formula, _as_factor(given)
    (first,), *others = formula.terms
    variables = list(formula.variables)
    place = next((variables.index(each) for each in (factor, given) if each in variables), len(variables))
    variables[place : place + 1] = [factor]
    terms = sorted(dict.fromkeys([*others, (place,), tuple(sorted((first, place)))]), key=len)
    formula = replace(formula, variables=tuple(variables), terms=tuple(terms))
    name = given.name if isinstance(given, Column) else given_name(given) or spell(given)
    return SubgroupFit(name, replace(fit, formula=formula, baseline=()), variables[first], factor)


def _as_factor(expr: Expr) -> Expr:
    return expr if is_factor_call(expr) else call_of(F.FACTOR, expr)
