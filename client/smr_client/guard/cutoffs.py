"""Neighbouring cut-offs, and other lone people whom no single crossing of two terms shows.

A filter, a comparison, a break, a knot or a kink chooses a set of rows, over which a job sums its other columns,
perhaps by the levels of a factor. Take two jobs whose sets differ by a thin band of rows. Their sums subtract to that
band's, and whoever is alone in a level of it can be read. The jobs' texts say which sets could be such a pair, a sample
of the rows says which are near, and only those are counted in full.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress
from math import isfinite

from smr_client.guard.adding import Adding
from smr_client.guard.conditions import Condition, Grouping
from smr_client.guard.crossings import Crossings, count_crossings, with_levels
from smr_client.guard.history import History
from smr_client.guard.indicators import Indicator
from smr_client.guard.neighbours import near_pairs
from smr_client.guard.sketching import Marks, SiteRows
from smr_client.guard.syntax import is_call, is_condition, is_constant, is_plain, is_truth, names, parts, roots
from smr_client.guard.tallies import Tabulation
from smr_client.guard.vectors import Subset, Vectors
from smr_common.formula.bases import spline_of
from smr_common.formula.literals import flag, number, numbers
from smr_common.formula.parameters import bind, operands
from smr_common.formula.tree import Call, Expr, Function, Number, call_of

F = Function
_ROUNDINGS = (F.ROUND, F.FLOOR, F.CEILING, F.TRUNC, F.AS_INTEGER, F.FLOOR_DIVIDE)
_EVERYONE = Number(1.0)  # In place of a factor.

Factors = frozenset[Expr]  # Of one term, whose joint levels it sums by.


@dataclass(frozen=True)
class Band:
    """The people who are alone between two jobs' cut-offs."""

    crossings: Crossings
    earlier: str  # The other job.
    columns: frozenset[str]  # Those of the cut-offs.
    levels: bool  # Whether it takes a factor to tell them apart.


@dataclass(frozen=True)
class _ChosenRows:
    indicator: Indicator
    by: frozenset[Factors]  # Any plain part of a term is listed. Only the rows say whether it has levels.
    summed: frozenset[str]  # All of the job's columns.
    is_smooth: bool = False  # A knot of a curved spline, which only other such knots can cancel.

    @cached_property
    def columns(self) -> frozenset[str]:
        return names(*self.indicator.rows.where, *filter(None, [self.indicator.condition]))


def find_bands(
    rows: SiteRows,
    vectors: Vectors,
    discrete: set[Expr],
    history: History,
    known: dict[str, Marks],
    salt: int | None,
) -> Adding[list[Band]]:
    """`known` keeps the samples of these files from job to job."""
    entries = sorted((*history.released, *history.under_way), key=lambda entry: entry.job)
    jobs = {cut: entry.job for entry in entries for each in entry.vectors for cut in _cuts(each)}
    own = [cut for cut in _cuts(vectors) if cut not in jobs]
    earlier = [cut for cut in jobs if any(_may_pair(one, cut) for one in own)]
    ours, theirs = ([*dict.fromkeys(cut.indicator for cut in some)] for some in (own, earlier))
    near = set((yield from near_pairs(rows, ours, theirs, known)))
    tables: dict[tuple[Indicator, Indicator, Factors], tuple[str, frozenset[str]]] = {}
    for one, other in ((a, b) for a in own for b in earlier if near and (a.indicator, b.indicator) in near):
        for factors in _shared_factors(one, other, discrete) if _may_pair(one, other) else ():
            tables[one.indicator, other.indicator, factors] = jobs[other], one.columns | other.columns
    keys = sorted(tables, key=lambda key: (key[0].key, key[1].key, sorted(map(repr, key[2]))))
    wanted = [Tabulation(vectors.complete, [_grouping(factors)], (one, other)) for one, other, factors in keys]
    found = yield from count_crossings(rows, wanted, history, salt, once=True)
    return [Band(each, *tables[key], bool(key[2])) for key, each in zip(keys, found, strict=True) if each.alone]


def find_unavoidable(
    rows: SiteRows, vectors: Vectors, discrete: set[Expr], history: History, salt: int | None
) -> Adding[list[Crossings]]:
    """Find the people who come with an exact answer, and so are counted but hold a job only on request."""
    analysis, tables = vectors.analysis, []
    first, *rest = analysis.expressions
    if analysis.is_table and len(names(first)) > 1 and is_condition(roots(first)[0]):
        # The table of one of its columns, less this one, is that of the rows that lack another.
        dropped = Indicator(Subset(vectors.kept.where, tuple(rest))), Indicator(vectors.kept)
        tables.append(Tabulation(Subset(), [_grouping(frozenset(root for by in rest for root in roots(by)))], dropped))
    # The one case in a level gives the number that a term multiplies that level by.
    levels = (
        frozenset(x for e in term for x in roots(e) if x in discrete or is_condition(x)) for term in analysis.terms
    )
    carrying = [
        factors
        for term, factors in zip(analysis.terms, levels, strict=True)
        if factors and names(*(expr for expr in term if expr != analysis.weights)) - names(*factors, first)
    ]
    if carrying and not analysis.is_table:
        outcome = frozenset((yield from with_levels(rows, roots(first)[-1:])))
        tables += [
            Tabulation(vectors.kept, [_grouping(factors | outcome)]) for factors in carrying if outcome - factors
        ]
    return (yield from count_crossings(rows, tables, history, salt))


def _grouping(factors: Factors) -> Grouping:
    return Grouping(frozenset(map(Condition, factors or [_EVERYONE])), selects_values=True)


def _readable(one: _ChosenRows, other: _ChosenRows) -> frozenset[str]:
    """Return the columns that both sum. A band says all of the column that it lies in, if that can be only one."""
    cut = one.columns | other.columns
    return (one.summed & other.summed) - (cut if len(cut) == 1 else frozenset())


def _may_pair(one: _ChosenRows, other: _ChosenRows) -> bool:
    """Both must cut some one column, unless one takes all rows."""
    related = one.columns & other.columns or bool(one.columns) != bool(other.columns)
    return bool(related and one.is_smooth == other.is_smooth and _readable(one, other))


def _shared_factors(one: _ChosenRows, other: _ChosenRows, discrete: set[Expr]) -> set[Factors]:
    """Return this job's factors that the other has too, in whatever words, and that leave some column to be read."""
    keys = {x: (names(x), is_plain(x)) for x in frozenset().union(*one.by, *other.by)}
    own = {frozenset(x for x in factors if x in discrete or is_condition(x)) for factors in one.by}
    wanted = {keys[x] for factors in own for x in factors}
    theirs = {frozenset(wanted.intersection(map(keys.__getitem__, factors))) for factors in other.by}
    shared = {frozenset(x for x in factors if keys[x] in known) for factors in own for known in theirs}
    return {frozenset(), *(factors for factors in shared if _readable(one, other) - names(*factors))}


@lru_cache(maxsize=4_096)
def _cuts(vectors: Vectors) -> list[_ChosenRows]:
    analysis = vectors.analysis
    terms = [[root for expr in term for root in roots(expr)] for term in analysis.terms]
    terms = terms or [[root for expr in analysis.expressions[1:] for root in roots(expr)]]
    found = [(frozenset(x for x in _nodes(term) if is_plain(x) or is_condition(x)), [*_breaks(term)]) for term in terms]
    # A term that has values as well as classes is summed by the classes of every other term.
    is_carrying = (len(names(*term)) > 1 or term == roots(analysis.expressions[0]) for term in terms)
    products = [(a[0] | b[0], a[1] + b[1]) for a in compress(found, is_carrying) for b in found if b is not a]
    summed, rows = names(*analysis.expressions), vectors.in_use
    by: dict[tuple[Indicator, bool], set[Factors]] = {(Indicator(rows), False): {own for own, _ in found + products}}
    for factors, breaks in found + products:
        for condition, is_smooth in breaks:
            others = frozenset(x for x in factors if not names(x) <= names(condition))
            for outcome in (0.0, 1.0):
                by.setdefault((Indicator(rows, condition, outcome), is_smooth), set()).add(others)
    return [_ChosenRows(indicator, frozenset(own), summed, is_smooth) for (indicator, is_smooth), own in by.items()]


def _nodes(exprs: Iterable[Expr]) -> Iterator[Expr]:
    """Yield the parts whose values reach a sum. An earlier model's are not the analyst's to move."""
    for expr in exprs:
        if not is_call(expr, F.COMBINE):
            yield expr
            yield from () if is_plain(expr) or is_truth(expr) or is_call(expr, F.CUT) else _nodes(parts(expr))


def _breaks(exprs: Sequence[Expr]) -> Iterator[tuple[Expr, bool]]:
    """Yield a condition for each place where these jump or bend, and whether they do so smoothly."""
    for expr in (each for each in _nodes(exprs) if isinstance(each, Call) and not is_plain(each)):
        x, *_ = parts(expr) or [expr]
        if is_truth(expr):
            yield expr, False
        elif is_call(expr, F.CUT):
            above = F.GREATER if flag(bind(expr).get("right"), True) else F.GREATER_EQUAL
            breaks = filter(isfinite, numbers(bind(expr)["breaks"]))
            yield from ((call_of(above, x, Number(at)), False) for at in breaks)
        elif is_call(expr, F.NS, F.BS):
            spline = spline_of(expr)
            knots = (*(spline.knots or ()), *(spline.ends or ()) * (expr.function is F.NS))
            yield from ((call_of(F.GREATER, x, Number(at)), spline.degree > 1) for at in knots)
        elif is_call(expr, F.ABS, F.SIGN):
            yield call_of(F.GREATER, x, Number(0.0)), False
        elif is_call(expr, F.PMIN, F.PMAX):
            yield from ((call_of(F.GREATER, x, at), False) for at in operands(expr) if is_constant(at))
        elif is_call(expr, *_ROUNDINGS):  # Its steps are in turn odd and even.
            digits = number(bind(expr).get("digits", Number(0.0))) if expr.function is F.ROUND else 0.0
            steps = call_of(F.ROUND, call_of(F.MULTIPLY, expr, Number(10.0**digits)))
            yield call_of(F.EQUAL, call_of(F.MODULO, steps, Number(2.0)), Number(1.0)), False
