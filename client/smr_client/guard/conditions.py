"""The classes into which an analysis's terms sort the rows: by levels, by conditions, and by steps and spikes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from smr_client.design.hashing import Hashes, hash_text, scramble
from smr_client.guard.adding import Adding, exponents
from smr_client.guard.syntax import bare, is_call, is_condition, is_factor, is_plain, names, parts, roots
from smr_client.guard.tiles import Tile
from smr_client.guard.vectors import Vectors
from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.naming import without_names
from smr_common.formula.parameters import operands
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function
from smr_common.formula.values import Factor, as_factor

F = Function
CODES = (0.0, 1.0, 2.0)  # A plain number with no other values is taken for a factor's codes.
NO_CLASS = np.uint64(0)
_FLAT = 1e-3  # Of a number's sum of squares.
_MOST_PRODUCTS = 64
_DENSE_CLASSES = 2**16
_SUMS = (F.ADD, F.SUBTRACT)


@dataclass(frozen=True)
class ConditionClasses:
    codes: Ints  # Of each row.
    keys: Hashes  # Of each code. A class has the same key in every piece, and at every member. NO_CLASS is none.

    def without(self, rows: Bools) -> "ConditionClasses":
        codes = np.where(rows, len(self.keys), self.codes.astype(np.intp))
        return ConditionClasses(codes, np.append(self.keys, NO_CLASS))

    def crossed(self, other: "ConditionClasses") -> tuple[Ints, Ints, Ints]:
        """Return each row's cell, and each cell's code on either side."""
        size = len(self.keys) * len(other.keys)
        cells = self.codes.astype(np.min_scalar_type(-size - 1)) * len(other.keys) + other.codes
        used = np.arange(size)
        if size > _DENSE_CLASSES:
            used, cells = np.unique(cells, return_inverse=True)
        return cells, *np.divmod(used, len(other.keys))

    def joined(self, other: "ConditionClasses") -> "ConditionClasses":
        cells, own, others = self.crossed(other)
        left, right = self.keys[own], other.keys[others]
        return ConditionClasses(cells, np.where(np.minimum(left, right) == NO_CLASS, NO_CLASS, scramble(left) + right))


@dataclass(frozen=True)
class Condition:
    """A factor or a comparison, or with a `threshold` one column of a number that is flat on one side of it."""

    expr: Expr
    column: int = 0
    threshold: float | None = None

    @cached_property
    def _key(self) -> np.uint64:
        return np.uint64(hash_text(repr((self.expr, self.column))))

    def classes(self, tile: Tile) -> ConditionClasses:
        values, codes = tile.values(self.expr), np.zeros(tile.rows, dtype=np.int8)
        if self.threshold is not None:
            labels: Sequence[str] = ("low", "high")
            codes += tile.numbers(self.expr)[self.column] > self.threshold
        elif isinstance(values, Factor) or is_factor(self.expr):
            factor = as_factor(values)
            labels, codes = ("", *factor.labels), factor.codes.astype(np.min_scalar_type(-len(factor.labels) - 2)) + 1
        else:
            labels = ("0", "1", "2")
            codes += values.data >= 1
            codes += values.data >= 2
        return ConditionClasses(codes, scramble(np.array([*map(hash_text, labels)], dtype=np.uint64) + self._key))


@dataclass(frozen=True)
class Grouping:
    """Conditions whose joint classes the analyst gets sums over."""

    conditions: frozenset[Condition]
    selects_values: bool = False  # An expression multiplies another column's values by them.
    is_filtered: bool = False  # The filter picks some of their levels.
    effects: frozenset[Condition] = frozenset()  # Those that are a factor's effect in a fitted mean in the weights.

    def crosses(self, other: "Grouping") -> bool:
        """A sum has the weights once, so two of their effects never meet as the two sides of a product."""
        return not (self.effects and other.effects and self.effects.isdisjoint(other.effects))

    @cached_property
    def ordered(self) -> list[Condition]:
        return sorted(self.conditions, key=repr)

    @property
    def is_tailored(self) -> bool:
        return self.is_filtered or any(not is_plain(condition.expr) for condition in self.conditions)

    @property
    def columns(self) -> frozenset[str]:
        return names(*(condition.expr for condition in self.conditions))

    @property
    def is_of_one_column(self) -> bool:
        return len({names(condition.expr) for condition in self.conditions}) == 1

    @property
    def name(self) -> str:
        exprs = (parts(each.expr)[0] if each in self.effects else each.expr for each in self.conditions)
        return " with ".join(sorted({f"`{spell(without_names(expr))}`" for expr in exprs}))


def thresholds(samples: Mapping[Expr, Floats]) -> Adding[dict[Expr, list[Condition]]]:
    """Find the numbers that act as conditions: on the side of their mean that has more rows, they barely vary."""
    places = [(expr, column) for expr, sample in samples.items() for column in range(len(sample))]
    if not places:
        return {}
    powers = (yield from exponents(np.array([np.abs(samples[e][c]).max(initial=0) for e, c in places]))) - 40
    values = [np.ldexp(samples[expr][column], -power) for (expr, column), power in zip(places, powers, strict=True)]
    (sums,) = yield (np.array([(len(own), own.sum()) for own in values]),)
    means = sums[:, 1] / np.maximum(sums[:, 0], 1)
    centred = [own - mean for own, mean in zip(values, means, strict=True)]
    (moments,) = yield (np.array([[(len(d), d.sum(), d @ d) for d in (c[c <= 0], c[c > 0])] for c in centred]),)
    found: dict[Expr, list[Condition]] = {}
    for (expr, column), power, mean, sides in zip(places, powers, means, moments, strict=True):
        (few, few_sum, _), (most, most_sum, squares) = sorted(sides.tolist())
        if few and squares - most_sum**2 / most <= _FLAT * sides[:, 2].sum():
            threshold = np.ldexp(mean + 0.95 * most_sum / most + 0.05 * few_sum / few, power)
            found.setdefault(expr, []).append(Condition(expr, column, float(threshold)))
    return found


@dataclass(frozen=True)
class _Product:
    """One product of an expression, once it is multiplied out."""

    conditions: frozenset[Condition] = frozenset()
    columns: frozenset[str] = frozenset()  # Those whose values it carries.

    @property
    def selects_values(self) -> bool:
        return bool(self.conditions and self.columns - names(*(each.expr for each in self.conditions)))

    @classmethod
    def of(cls, factors: Sequence["_Product"]) -> "_Product":
        conditions = frozenset(condition for factor in factors for condition in factor.conditions)
        return cls(conditions, frozenset(name for factor in factors for name in factor.columns))


def _multiplied(factors: Sequence[set[_Product]]) -> set[_Product]:
    found = {_Product()}
    for factor in factors:
        found = {_Product.of(pair) for pair in product(found, factor)}
        found = found if len(found) <= _MOST_PRODUCTS else {_Product.of([*found])}
    return found


def _products(expr: Expr, discrete: set[Expr], flat: Mapping[Expr, list[Condition]]) -> set[_Product]:
    if is_condition(expr) or expr in discrete:
        return {_Product(frozenset([Condition(expr)]))}
    if is_plain(expr):
        return {_Product(columns=names(expr))}
    inner = [_products(part, discrete, flat) for part in parts(expr)]
    if expr in flat and all(is_plain(c.expr) for part in inner for each in part for c in each.conditions):
        return {_Product(frozenset(flat[expr]))}
    if isinstance(expr, Call) and expr.function is F.IFELSE:
        test, *branches = (_products(bare(operand), discrete, flat) for operand in operands(expr))
        return _multiplied([test, set().union(*branches)])
    return set().union(*inner) if is_call(expr, *_SUMS) else _multiplied(inner)


def groupings(vectors: Vectors, discrete: set[Expr], flat: Mapping[Expr, list[Condition]]) -> list[Grouping]:
    """`discrete` are the plain expressions that have levels. A column's tailored conditions are taken together."""
    found: list[Grouping] = []
    for term in vectors.analysis.terms:
        for exprs in product(*map(roots, term)):
            factors = [_products(expr, discrete, flat) for expr in exprs]
            selecting = [each.conditions for factor in factors for each in factor if each.selects_values]
            for each in _multiplied(factors):
                found.append(Grouping(each.conditions, any(own <= each.conditions for own in selecting)))
    of_columns: dict[frozenset[str], set[Condition]] = {}
    for condition in (c for grouping in found for c in grouping.conditions if not is_plain(c.expr)):
        of_columns.setdefault(names(condition.expr), set()).add(condition)
    merged = dict.fromkeys(map(frozenset, of_columns.values()), False)
    for grouping in found:
        kin = (of_columns[names(c.expr)] for c in grouping.conditions if not is_plain(c.expr))
        conditions = grouping.conditions.union(*kin)
        merged[conditions] = merged.get(conditions, False) or grouping.selects_values
    ordered = sorted(filter(None, merged), key=lambda conditions: sorted(map(repr, conditions)))
    filtered = names(*vectors.where) if vectors.thorough else frozenset()
    weights = vectors.analysis.weights
    weighing = (c for each in (_products(bare(weights), discrete, flat) if weights else ()) for c in each.conditions)
    effects = frozenset(condition for condition in weighing if is_call(condition.expr, F.COMBINE))
    return [
        Grouping(own, merged[own], bool(filtered & names(*(each.expr for each in own))), own & effects)
        for own in ordered
    ]
