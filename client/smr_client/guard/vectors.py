"""The vectors over a site's rows that an analysis gives the analyst sums of, named without evaluating them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

from smr_client.guard.syntax import (
    column_required,
    conjuncts,
    is_bound,
    is_call,
    is_condition,
    is_factor,
    is_plain,
    is_polynomial,
    is_rescaled,
    names,
    parts,
    roots,
)
from smr_common.formula.levels import fixed_levels
from smr_common.formula.signatures import calls_of, width_of
from smr_common.formula.tree import Call, Column, Expr, Function, Number, call_of
from smr_common.protocol.job import Analysis

F = Function
_GUESSED_LEVELS = 25
_KEPT_PRODUCTS = 6  # Larger tables of two factors' levels would fill the ledger. The rule on crossings has them.


class Spelt:
    """It is compared by its text, which is far quicker than by its trees."""

    @cached_property
    def key(self) -> str:
        return repr(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spelt) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


@dataclass(frozen=True, eq=False)
class Subset(Spelt):
    """The rows that meet `where`, and have all of `present`."""

    where: tuple[Expr, ...] = ()
    present: tuple[Expr, ...] = ()
    defined: tuple[Expr, ...] = ()  # Each may be missing only where one of its columns is.

    @cached_property
    def tests(self) -> list[tuple[str, str, Expr]]:
        """Each has a name, the field that it comes from, and its expression."""
        fields = {"where": self.where, "present": self.present, "defined": self.defined}
        return [(f"{way} {expr}", way, expr) for way, exprs in fields.items() for expr in exprs]


class SubsetWithGaps(Subset):
    """Its rows may miss a term, which will be imputed. Such a row is in no class of that term."""


ALL_ROWS = Subset()


@dataclass(frozen=True, eq=False)
class Vector(Spelt):
    """The product of `factors` on `rows`, and 0 elsewhere. A basis or a factor stands for each of its columns."""

    rows: Subset
    factors: tuple[Expr, ...] = ()

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return (*self.rows.where, *self.rows.present, *self.rows.defined, *self.factors)

    @cached_property
    def width(self) -> int:
        width = 1
        for expr in self.factors:
            width *= _width(expr)
        return width


def _width(expr: Expr) -> int:
    return len(fixed_levels(expr) or range(_GUESSED_LEVELS)) if is_factor(expr) else width_of(expr)


def _distinct(exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    return tuple(sorted(set(exprs), key=repr))


class Vectors:
    """One analysis's vectors, for each span that they enter.

    Unless the test is `thorough`, a condition is compared with other jobs' apart from its own job's other terms and
    filter. Among a few hundred people, the quadrants of round cut-offs often differ by one row by chance.
    """

    def __init__(self, analysis: Analysis, thorough: bool = False) -> None:
        self.analysis, self.thorough = analysis, thorough
        every = _distinct(root for expr in (*analysis.expressions, *analysis.implied) for root in roots(expr))
        self.tailored = tuple(expr for expr in every if not is_plain(expr))
        self.where = _distinct(each for each in conjuncts(analysis.where) if not column_required(each))
        required = [*filter(None, map(column_required, conjuncts(analysis.where)))]
        self.columns = _distinct([*map(Column, names(*every)), *required])
        self.chosen = Subset(self.where, (), tuple(expr for expr in self.tailored if _may_go_missing(expr)))
        self.in_use = replace(self.chosen, where=_distinct([*self.where, *analysis.keeps]))
        self.kept = Subset(_distinct([*conjuncts(analysis.where), *analysis.keeps]), every)
        self.complete = Subset((), self.columns)
        if imputed := {root for expr in analysis.imputed for root in roots(expr)}:
            needed = _distinct({*every} - imputed)
            self.kept = SubsetWithGaps(self.kept.where, needed, tuple(x for x in self.chosen.defined if x in imputed))
            self.complete = SubsetWithGaps((), _distinct([*map(Column, names(*needed)), *required]))
        nodes = _distinct(node for expr in self.tailored for node in _summed(expr))
        self.conditions = tuple(filter(is_condition, nodes))
        self.numbers = tuple(node for node in nodes if not is_condition(node))
        # Those that may be flat but for a step or a spike, and so act as conditions.
        self.shaped = tuple(x for x in self.numbers if is_call(x, F.BS) or not (is_plain(x) or is_polynomial(x)))

    @property
    def is_plain(self) -> bool:
        return not (self.tailored or self.where)

    @cached_property
    def cut_columns(self) -> frozenset[str]:
        return names(*self.tailored, *self.in_use.where)

    @property
    def is_gentle(self) -> bool:
        """Whether its numbers are polynomials, splines or fitted means, which together near the end of a long tail."""
        unfitted = (e for e in self.analysis.expressions if all(call.function is not F.FITTED for call in calls_of(e)))
        tailored = (root for expr in unfitted for root in roots(expr) if not is_plain(root))
        return all(is_plain(x) or is_polynomial(x) or is_condition(x) for expr in tailored for x in _summed(expr))

    @cached_property
    def in_full(self) -> "Vectors":
        return self if self.thorough else Vectors(self.analysis, thorough=True)

    @cached_property
    def as_typed(self) -> "Vectors":
        """Without what the model does unasked, as release 0.2.0 sees it."""
        return Vectors(replace(self.analysis, keeps=(), implied=()), self.thorough)

    @cached_property
    def _pairs(self) -> dict[tuple[Expr, ...], bool]:
        """Each two conditions, and whether they are in one term."""
        terms = [{x for expr in term for root in roots(expr) for x in _summed(root)} for term in self.analysis.terms]
        pairs = (pair for pair in combinations(self.conditions, 2) if Vector(ALL_ROWS, pair).width <= _KEPT_PRODUCTS)
        return {pair: any({*pair} <= term for term in terms) for pair in pairs}

    @cached_property
    def products(self) -> list[tuple[Expr, ...]]:
        """All ones, each condition, and products of two: in a thorough test all, and otherwise those of one term."""
        pairs = (pair for pair, in_one_term in self._pairs.items() if in_one_term or self.thorough)
        return [(), *((condition,) for condition in self.conditions), *pairs]

    @cached_property
    def sets(self) -> frozenset[Vector]:
        """The sets of rows that the job sums over. The product of two terms is left to `on_kept_rows`."""
        return self._sets_within(self.in_use)

    def _sets_within(self, rows: Subset) -> frozenset[Vector]:
        products = [product for product in self.products if self._pairs.get(product, True)]
        if self.thorough:
            return frozenset(Vector(rows, product) for product in products)
        return frozenset([Vector(rows), *map(self._within_bounds, products[1:])])

    @cached_property
    def anywhere(self) -> frozenset[Vector]:
        """Those to compare with every job's. A row that the model drops is left aside here, as a missing value is."""
        numbers = ((x, expr) for expr in self.tailored for x in _summed(expr) if not is_condition(x))
        return self._sets_within(self.chosen) | {self._within_bounds((x,), names(expr)) for x, expr in numbers}

    def _within_bounds(self, factors: tuple[Expr, ...], needed: frozenset[str] = frozenset()) -> Vector:
        """Keep only what the filter says of these columns, such as that an outlier is left out.

        The parts of one expression share its rows, which are those that have all the columns `needed`.
        """
        where = tuple(each for each in self.where if names(each) <= names(*factors))
        return Vector(Subset(where, _distinct(map(Column, needed)) if len(needed) > 1 else ()), factors)

    @cached_property
    def gaps(self) -> frozenset[Vector]:
        """The missing values that `anywhere` shows as zeros. The data put them there, not the analyst."""
        return frozenset(Vector(ALL_ROWS, (call_of(F.IS_NA, Column(name)),)) for name in names(*self.tailored))

    @property
    def imputed_gaps(self) -> frozenset[Vector]:
        """Those of them that lie among the job's own rows."""
        return self.gaps if self.analysis.imputed else frozenset()

    @cached_property
    def on_kept_rows(self) -> frozenset[Vector]:
        """Those to compare with the jobs that had the very same rows."""
        products = [*self.products, *((number,) for number in self.numbers)]
        return frozenset(Vector(ALL_ROWS, product) for product in products)

    @cached_property
    def in_depth(self) -> frozenset[Vector]:
        """Those of this job alone: also what its conditions hide, and the products of its tailored columns."""
        hidden = (Vector(ALL_ROWS, (node,)) for expr in self.tailored for node in _all_nodes(expr))
        pairs = (
            Vector(ALL_ROWS, pair)
            for pair in combinations(self.tailored, 2)
            if not any(map(is_factor, pair)) and not all(map(is_condition, pair)) and names(pair[0]) != names(pair[1])
        )
        return self.on_kept_rows | {*hidden, *pairs}

    @cached_property
    def of_filter(self) -> frozenset[Vector]:
        """The parts of the filter. A mere bound may cut off one row: that tells nothing until the rest is summed."""
        nodes = {node for each in self.where if not is_bound(each) for node in _all_nodes(each)}
        rows = Subset((), _distinct(map(Column, names(*nodes))))
        return frozenset(Vector(rows, factors) for factors in [(), *((node,) for node in nodes)] if nodes)


def _may_go_missing(expr: Expr) -> bool:
    """Whether it can be missing in a row that has all of its columns. A basis of a plain value cannot."""
    return not is_call(expr, F.POLY, F.NS, F.BS) or not all(map(is_plain, parts(expr)))


def _summed(expr: Expr) -> Iterator[Expr]:
    """Yield the parts whose values reach a sum. Of a condition only the outcome does."""
    if is_rescaled(expr):
        yield from parts(expr)
        return
    yield expr
    if is_condition(expr) or is_call(expr, F.CUT):
        return
    inner = parts(expr)
    if len(names(expr)) > 1:  # A kink can then switch a column on or off without any comparison.
        if is_call(expr, F.PMIN, F.PMAX):
            yield from (call_of(F.EQUAL, expr, part) for part in inner[:1])
        elif is_call(expr, F.ABS):
            yield call_of(F.GREATER, inner[0], Number(0.0))
    tames_outliers = is_call(expr, F.LOG, F.LOG2, F.LOG10, F.LOG1P, F.SQRT)
    for part in inner:
        if not (tames_outliers and is_plain(part)):
            yield from _summed(part)


def _all_nodes(expr: Expr) -> Iterator[Expr]:
    if isinstance(expr, Call) and not is_plain(expr) and not column_required(expr):
        yield expr
        for part in parts(expr):
            yield from _all_nodes(part)
