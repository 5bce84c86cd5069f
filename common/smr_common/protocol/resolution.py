"""Settle all that a formula leaves to the data or to earlier jobs, before its fit is signed. No I/O.

`Sources` is asked only for what the formula needs, so an ordinary fit launches no other job.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Protocol

from smr_common.errors import SmrError
from smr_common.formula.bases import lacks_constants
from smr_common.formula.columns import ColumnKind, column_key, matching_columns
from smr_common.formula.expressions import parse_expression
from smr_common.formula.literals import constants
from smr_common.formula.parameters import bind, operands
from smr_common.formula.rewriting import map_formula, rewrite, with_words
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.spelling import NAME, spell
from smr_common.formula.tree import Call, Column, Expr, Function, Number, call_of
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.options import fit_of
from smr_common.protocol.pooled_constants import degree_needed, probabilities_needed, with_knots, with_moments
from smr_common.statistics.moments import PowerSums

F = Function
Catalogues = Mapping[str, Mapping[str, ColumnKind]]  # By site.
ANY_COLUMNS = (".", "..")  # They stand in for the columns of `.` until the sites have listed them.


class ConstantSources(Protocol):
    def revision(self) -> int:
        """Return the latest revision of the protocol that all who take part know."""

    def moments(self, degrees: Mapping[Expr, int], rows: "FitRows") -> Sequence[PowerSums]:
        """Return each variable's power sums up to twice its degree."""

    def quantiles(
        self, variables: Sequence[Expr], where: Expr | None, probabilities: Sequence[float]
    ) -> Sequence[Mapping[float, float]]: ...

    def warn(self, text: str) -> None: ...


class Sources(ConstantSources, Protocol):
    def columns(self) -> Catalogues: ...

    def fitted(self, job: str) -> Expr: ...


class FitRows(NamedTuple):
    """The rows of the coming fit: those that pass `where`, have all of `required`, and have some weight."""

    where: Expr | None
    required: tuple[Expr, ...]
    weights: Expr | None


@dataclass(frozen=True)
class Draft:
    """A fit as a person gives it. Making one raises for any fault that shows without asking the sites."""

    formula: str
    options: FitOptions

    def __post_init__(self) -> None:
        fit_of(self.formula, self.options, lambda: ANY_COLUMNS)


class Wanted(NamedTuple):
    """The figures that some calls need: power sums of some variables, and quantiles of others."""

    degrees: dict[Expr, int]
    splined: list[Expr]
    probabilities: list[float]


def resolve_fit(draft: Draft, sources: Sources) -> Fit:
    return with_constants(expanded_fit(draft, sources), sources)


def typed_fit(draft: Draft, sources: Sources) -> Fit:
    """Return the fit as far as it is known before any site has been asked."""
    return with_fitted(fit_of(draft.formula, draft.options, lambda: ANY_COLUMNS), sources.fitted)


def expanded_fit(draft: Draft, sources: Sources) -> Fit:
    """Settle what depends on which columns the sites have."""
    catalogues = cache(sources.columns)
    fit = fit_of(draft.formula, draft.options, lambda: _shared_columns(catalogues(), sources.warn))
    fit = _settle_weights(fit, draft.options.weights_text, catalogues)
    return with_fitted(_settle_words(fit, catalogues), sources.fitted)


def with_constants(fit: Fit, sources: ConstantSources) -> Fit:
    """Settle what depends on the rows, such as means and knots."""
    if fit.epsilon and (calls := _ready(list(fit.expressions()))):
        raise SmrError(
            "options",
            f"`{spell(calls[0])}` needs exact figures from the data, which --epsilon must not ask for. Write its "
            "numbers out, as in scale(age, 60, 12) or ns(age, knots = 60, Boundary.knots = c(18, 100)).",
        )
    fit = filled_in(fit, partial(_fetch, sources))
    bare = changed_fit(fit, partial(rewrite, change=_without_prefix))
    if bare.revision < fit.revision and sources.revision() < fit.revision:
        sources.warn("Some members run an earlier release, so the terms' names lose their `package::` prefixes.")
        return bare
    return fit


def filled_in(fit: Fit, fetch: Callable[[list[Call], FitRows], Mapping[Expr, Expr]]) -> Fit:
    """Have `fetch` complete the calls that lack constants: the filter's first, and inner ones before outer ones."""
    while fit.where and (calls := _ready([fit.where])):
        fit = replace(fit, where=_filled(fetch(calls, FitRows(None, (), None)))(fit.where))
    while calls := _ready(list(fit.expressions())):
        fit = changed_fit(fit, _filled(fetch(calls, _rows_of(fit))))
    return fit


def with_fitted(fit: Fit, mean_of: Callable[[str], Expr]) -> Fit:
    return changed_fit(fit, fitted_writer(mean_of))


def fitted_writer(mean_of: Callable[[str], Expr]) -> Callable[[Expr], Expr]:
    """Return a function that writes the earlier model into each fitted() of an expression."""
    return partial(rewrite, change=partial(_settle_fitted, cache(mean_of)))


def changed_fit(fit: Fit, change: Callable[[Expr], Expr]) -> Fit:
    weights, where = (expr and change(expr) for expr in (fit.weights, fit.where))
    return replace(fit, formula=map_formula(fit.formula, change), weights=weights, where=where)


def _shared_columns(catalogues: Catalogues, warn: Callable[[str], None]) -> list[str]:
    """Return what `.` may stand for, in the first site's order."""
    by_key = [_by_key(kinds) for kinds in catalogues.values()]
    first = next(iter(catalogues.values()))
    usable: list[str] = []
    left_out: dict[str, list[str]] = {}
    for key, names in {key: names for own in reversed(by_key) for key, names in own.items()}.items():
        for name in names:
            matches = [matching_columns(name, own.get(key, ())) for own in by_key]
            if any(len(own) != 1 for own in matches):
                left_out.setdefault("not at every site", []).append(name)
                continue
            kinds = {site[own[0]] for site, own in zip(catalogues.values(), matches, strict=True)}
            if unfit := kinds & {ColumnKind.DATE, ColumnKind.EMPTY, ColumnKind.UNUSABLE}:
                left_out.setdefault(min(unfit), []).append(name)
            else:
                usable.append(name)
    if left_out:
        lists = (f"{', '.join(names[:10])}{', ...' * (len(names) > 10)} ({why})" for why, names in left_out.items())
        warn(f"`.` leaves out {'; '.join(lists)}.")
    kept = set(usable)
    return [name for name in first if name in kept]


def _by_key(kinds: Mapping[str, ColumnKind]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name in kinds:
        names.setdefault(column_key(name), []).append(name)
    return names


def _settle_weights(fit: Fit, text: str | None, catalogues: Callable[[], Catalogues]) -> Fit:
    """Text such as `n-obs` or `weight (kg)` names a column if some site has one by that name."""
    if not text or all(map(NAME.fullmatch, text.split())) or (text[0] == "`" and isinstance(fit.weights, Column)):
        return fit
    name = text.strip("`")
    has_job = fit.weights and any(call.function is F.FITTED for call in calls_of(fit.weights))
    if not has_job and any(matching_columns(name, kinds) for kinds in catalogues().values()):
        return replace(fit, weights=Column(name))
    if fit.weights == Column(name) and not text.isdecimal():
        parse_expression(text)  # It is no column's name, so its fault as an expression is the one to show.
    return fit


def _settle_words(fit: Fit, catalogues: Callable[[], Catalogues]) -> Fit:
    """As in R, a column named T, F or pi hides the constant."""

    def settle(expr: Expr) -> Expr:
        if not isinstance(expr, Call):
            return expr
        names = {argument.name for argument in expr.arguments if isinstance(argument, Column)}
        truths = names & {"T", "F"} if expr.function in (F.EQUAL, F.NOT_EQUAL, F.IFELSE) else set()
        words = {word for word in truths if not any(word in kinds for kinds in catalogues().values())}
        if "pi" in names and not any(matching_columns("pi", kinds) for kinds in catalogues().values()):
            words.add("pi")
        arguments = (with_words(each, words) if isinstance(each, Column) else each for each in expr.arguments)
        return Call(expr.function, tuple(arguments), expr.names)

    return changed_fit(fit, partial(rewrite, change=settle))


def _settle_fitted(earlier: Callable[[str], Expr], expr: Expr) -> Expr:
    if isinstance(expr, Call) and expr.function is F.FITTED:
        return expr.with_arguments({".mean": earlier(str(constants(bind(expr)["job"])[0]))})
    return expr


def _without_prefix(expr: Expr) -> Expr:
    if isinstance(expr, Call) and expr.names[-1:] == (".package",):
        return Call(expr.function, expr.arguments[:-1], expr.names[:-1])
    return expr


def _is_settled(expr: Expr) -> bool:
    return not any(map(lacks_constants, calls_of(expr)))


def _ready(expressions: Sequence[Expr]) -> list[Call]:
    """Return the calls that lack constants while all that is inside them has its own."""
    calls = (call for expr in expressions for call in calls_of(expr) if lacks_constants(call))
    return list(dict.fromkeys(call for call in calls if all(map(_is_settled, operands(call)))))


def wanted_by(calls: Sequence[Call]) -> Wanted:
    degrees: dict[Expr, int] = {}
    for call in calls:
        (x,) = operands(call)
        if not any(columns_of(x)):
            raise SmrError("formula", f"`{spell(call)}` needs a column to work on.")
        if degree := degree_needed(call):
            degrees[x] = max(degree, degrees.get(x, 0))
    splined = list(dict.fromkeys(operands(call)[0] for call in calls if not degree_needed(call)))
    probabilities = sorted({probability for call in calls for probability in probabilities_needed(call)})
    return Wanted(degrees, splined, probabilities)


def _fetch(sources: ConstantSources, calls: list[Call], rows: FitRows) -> dict[Expr, Expr]:
    degrees, splined, probabilities = wanted_by(calls)
    sums = dict(zip(degrees, sources.moments(degrees, rows), strict=True)) if degrees else {}
    found = sources.quantiles(splined, rows.where, probabilities) if splined else ()
    quantiles = dict(zip(splined, found, strict=True))
    return {
        call: with_moments(call, sums[operands(call)[0]])
        if degree_needed(call)
        else with_knots(call, quantiles[operands(call)[0]])
        for call in calls
    }


def _filled(replacements: Mapping[Expr, Expr]) -> Callable[[Expr], Expr]:
    return partial(rewrite, change=lambda expr: replacements.get(expr, expr))


def _rows_of(fit: Fit) -> FitRows:
    weights = fit.weights if fit.weights and _is_settled(fit.weights) else None
    formula = fit.formula
    wanted = [formula.response, *formula.variables, *formula.offsets]
    wanted += [fit.weights] if fit.weights and not weights else []
    required = [part for expr in wanted for part in _settled_parts(expr)]
    # A grouping's labels stay at the sites, so only whether it is missing is asked for.
    groupings = filter(_is_settled, filter(None, (*formula.strata, *formula.groups, fit.cluster)))
    required += [call_of(F.IFELSE, call_of(F.IS_NA, g), call_of(F.NA), Number(0.0)) for g in groupings]
    return FitRows(fit.where, tuple(dict.fromkeys(required)), weights)


def _settled_parts(expr: Expr) -> Iterator[Expr]:
    """Yield what can be evaluated now, and is missing in the rows where `expr` will be."""
    if isinstance(expr, Call) and (expr.function in (F.CBIND, F.SURV) or not _is_settled(expr)):
        for operand in () if expr.function in (F.MEAN, F.SD) else operands(expr):
            yield from _settled_parts(operand)
    elif any(columns_of(expr)):
        yield expr
