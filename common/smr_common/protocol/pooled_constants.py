"""Give a call the constants that R would take from the data, out of pooled power sums or quantiles."""

from collections.abc import Mapping

from smr_common.errors import SmrError
from smr_common.formula.bases import polynomial_of, scaling_of, spline_of
from smr_common.formula.literals import vector_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function, Number
from smr_common.statistics.moments import PowerSums

# The range is private, so the boundary knots leave this share of the rows beyond each end.
_TAIL = 0.02
_FETCHED = (".alpha", ".norm2", ".value", ".center", ".scale", ".knots", ".Boundary.knots")


def degree_needed(call: Call) -> int:
    """Return half the highest power whose sum the call needs, or 0 if it needs none."""
    if call.function is Function.POLY:
        return polynomial_of(call).degree
    return int(call.function in (Function.SCALE, Function.MEAN, Function.SD))


def with_moments(call: Call, sums: PowerSums) -> Call:
    if call.function is Function.POLY:
        recurrence = sums.recurrence(polynomial_of(call).degree)
        if recurrence is None:
            raise SmrError("formula", f"`{spell(call)}` has too few distinct values for its degree. Lower the degree.")
        return call.with_arguments({".alpha": vector_of(recurrence[0]), ".norm2": vector_of(recurrence[1])})
    if call.function is not Function.SCALE:
        value = sums.mean if call.function is Function.MEAN else sums.spread(sums.mean)
        return call.with_arguments({".value": Number(value)})
    scaling = scaling_of(call)
    center = sums.mean if scaling.center is None else scaling.center
    named: dict[str, Expr] = {".center": Number(center)} if scaling.center is None else {}
    if scaling.scale is None:
        if not sums.spread(center) > 1e-14 * abs(center):
            raise SmrError("formula", f"`{spell(call)}` scales a constant. Leave it out of the model.")
        named[".scale"] = Number(sums.spread(center))
    return call.with_arguments(named)


def probabilities_needed(call: Call) -> list[float]:
    """Return those of a spline's boundary, and between them those of inner knots, evenly spaced as in R."""
    if call.function not in (Function.NS, Function.BS):
        return []
    spline = spline_of(call)
    intervals = spline.knot_count + 1
    tail = min(_TAIL, 0.5 / intervals)
    return [tail, *(index / intervals for index in range(1, intervals) if spline.knots is None), 1 - tail]


def with_knots(call: Call, quantiles: Mapping[float, float]) -> Call:
    spline = spline_of(call)
    low, *found, high = (quantiles[probability] for probability in probabilities_needed(call))
    knots = spline.knots if spline.knots is not None else found
    named: dict[str, Expr] = {".knots": vector_of(knots)} if found else {}
    if spline.ends is None:
        # Ties, or typed knots, can reach the outer quantiles. The boundary then moves out by the knots' mean spacing.
        gap = (max([high, *knots]) - min([low, *knots])) / (len(knots) + 1)
        low = low if not knots or low < knots[0] else knots[0] - gap
        high = high if not knots or high > knots[-1] else knots[-1] + gap
        named[".Boundary.knots"] = vector_of([low, high])
    else:
        low, high = spline.ends
    points = [low, *knots, high]
    if sorted(set(points)) != points:
        raise SmrError(
            "formula",
            f"The quantiles give `{spell(call)}` knots that coincide or lie beyond its boundary: "
            f"{', '.join(f'{point:.6g}' for point in points)}. Lower `df`, or give `knots` and `Boundary.knots`.",
        )
    return call.with_arguments(named)


def with_stand_ins(call: Call) -> Call:
    """Give a call any constants that pass its checks, to see which jobs would follow the one that fetches them."""
    if call.function in (Function.NS, Function.BS):
        low, high = spline_of(call).ends or (0.0, 1.0)
        return with_knots(call, {p: low + p * (high - low) for p in probabilities_needed(call)})
    if call.function is Function.POLY:
        degree = polynomial_of(call).degree
        return call.with_arguments({".alpha": vector_of([0.0] * degree), ".norm2": vector_of([1.0] * (degree + 2))})
    names = (".center", ".scale") if call.function is Function.SCALE else (".value",)
    return call.with_arguments(dict.fromkeys(names, Number(1.0)))


def without_constants(expr: Expr) -> Expr:
    """Undo what this module adds. The model inside fitted() was settled by an earlier command, and stays whole."""
    if not isinstance(expr, Call) or expr.function is Function.FITTED:
        return expr
    kept = [index for index, name in enumerate(expr.names) if name not in _FETCHED]
    arguments = tuple(without_constants(expr.arguments[index]) for index in kept)
    return Call(expr.function, arguments, tuple(expr.names[index] for index in kept))
