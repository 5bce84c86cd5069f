"""Draw one variable's dummy values by itself, from its entry in the dictionary and the use that is made of it."""

from dataclasses import replace
from math import ceil, floor, log10

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.labels import is_number_label
from smr_common.formula.literals import constant_labels
from smr_common.formula.naming import without_names
from smr_common.formula.parameters import bind
from smr_common.formula.signatures import calls_of
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text
from smr_common.formula.usage import unwrapped
from smr_common.study.plan import PlanVariable, VariableKind
from smr_server._study.demands import Demands, Use

_USUAL_DAYS = (16_436.0, 20_088.0)  # 2015 to 2024.
_FEW, _SEVERAL = 4, 12


def with_levels(variable: PlanVariable, demands: Demands) -> PlanVariable:
    """Give a factor that lists no levels those that the analyses name, and one more."""
    if variable.kind is not VariableKind.FACTOR or variable.levels:
        return variable
    expressions = (expr for rows in demands.row_sets for expr in (*rows.expressions, rows.where) if expr)
    calls = (call for expr in expressions for call in calls_of(without_names(expr)))
    sought = [label for call in calls for each in _sought(call, variable.name) for label in constant_labels(each)]
    spare = ["1", "2", "3", "0"] if sought and all(map(is_number_label, sought)) else ["a", "b", "c", "other"]
    count = 2 if demands.uses[variable.name].is_binary else max(3, len(set(sought)) + 1)
    return replace(variable, levels=tuple(dict.fromkeys([*sought, *spare]))[:count])


def _sought(call: Call, name: str) -> list[Expr]:
    parts = [unwrapped(part) for part in call.arguments]
    if call.function in (Function.EQUAL, Function.NOT_EQUAL) and Column(name) in parts:
        return [part for part in parts if isinstance(part, Text | Number)]
    if call.function is Function.IN and parts[0] == Column(name):
        return parts[1:]
    if call.function in (Function.FACTOR, Function.RELEVEL) and Column(name) in _inner(parts[0]):
        return [argument for key, argument in bind(call).items() if key in ("levels", "ref")]
    return []


def _inner(expr: Expr) -> list[Expr]:
    return [expr, *(call.arguments[0] for call in calls_of(expr) if call.function is Function.FACTOR)]


def draw(variable: PlanVariable, use: Use, rows: int, rng: np.random.Generator) -> Floats:
    """A factor's values are the places of its levels, and a date's are days since 1970."""
    if variable.kind is VariableKind.FACTOR:
        return rng.integers(len(variable.levels), size=rows).astype(float)
    low, high = _ends(variable, use)
    if variable.kind is VariableKind.DATE:
        return np.rint(_smooth(low, high, use, rows, rng))
    has_fractions = use.is_smooth or any(0 < value < 1 for value in use.cuts | use.points)
    if variable.kind is VariableKind.BOOLEAN or use.is_binary or ((low, high) == (0, 1) and not has_fractions):
        first = float(use.is_binary and (low, high) == (1, 2))  # Surv() takes 1 and 2 too.
        return np.where(rng.random(rows) < 0.4, first + 1, first)
    if use.is_factor:
        return rng.choice(_few_values(low, high, use), rows)
    if use.is_count:
        low = max(0, ceil(low))
        mean = max(min((high - low) / 4, 4.0), *(cut - low for cut in use.cuts), 0.0)
        values = np.minimum(low + rng.negative_binomial(2, 2 / (2 + mean), rows), floor(high)).astype(float)
    elif use.points and high - low <= _SEVERAL and not has_fractions and not use.is_time:
        return rng.choice(_few_values(low, high, use), rows)
    else:
        digits = 4 - floor(log10(high - low))
        values = np.clip(np.round(_smooth(low, high, use, rows, rng), digits), low, high)
    # `cost > 0` tells rows apart only if some lie at the very end of the range.
    points = sorted(value for value in use.points | (use.compared & {low, high}) if low <= value <= high)
    if points and not (use.is_time and not use.points):
        values = np.where(rng.random(rows) < 0.3, rng.choice(points, rows), values)
    return values


def _ends(variable: PlanVariable, use: Use) -> tuple[float, float]:
    """Without a range, take one that has room around each value that the analyses name."""
    if variable.range:
        return variable.range
    named = sorted(use.cuts | use.points)
    if variable.kind is VariableKind.DATE:
        return min([_USUAL_DAYS[0], *(day - 730 for day in named)]), max([_USUAL_DAYS[1], *(d + 730 for d in named)])
    if use.is_factor and not use.cuts and len(named) > 1:
        return named[0], named[-1]
    if not any(named):
        return 0.0, 3.0 if use.is_factor and not use.is_smooth else 1000.0 if use.is_time else 100.0
    room = max(named[-1] - named[0], *map(abs, named)) / 2
    high = named[-1] + max(room, float(use.is_factor or use.is_count or bool(use.points)))
    return named[0] - room if named[0] < 0 else 0.0, high


def _few_values(low: float, high: float, use: Use) -> list[float]:
    """Return whole numbers where the range has some, with each that is sought and one on either side of a cut-off."""
    values = {value for value in use.points if low <= value <= high}
    values |= {near for cut in use.cuts for near in (ceil(cut) - 1, floor(cut) + 1) if low <= near <= high}
    count = _SEVERAL if use.is_smooth else floor(high - low) + 1 if 1 <= high - low < 7 else _FEW
    spread = np.linspace(low, high, count)
    spread = np.clip(np.rint(spread), ceil(low), floor(high)) if floor(high) > ceil(low) else spread.round(4)
    is_listed = len(use.points) > 1 and (low, high) == (min(use.points), max(use.points))
    return sorted(values | set(() if is_listed else spread.tolist()))


def _smooth(low: float, high: float, use: Use, rows: int, rng: np.random.Generator) -> Floats:
    """Half of the rows are spread over the range, and half evenly among the intervals between the cut-offs."""
    edges = np.array([low, *sorted(cut for cut in use.cuts if low < cut < high), high])
    interval, share = rng.integers(len(edges) - 1, size=rows), 0.02 + 0.96 * rng.beta(1.5, 1.5, rows)
    between = edges[interval] + share * np.diff(edges)[interval]
    return np.where(rng.random(rows) < 0.5, low + share * (high - low), between)
