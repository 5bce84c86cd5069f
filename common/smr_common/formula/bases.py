"""The options of scale(), poly(), ns() and bs(), whether typed or worked out from the pooled data."""

from dataclasses import dataclass
from math import isfinite

from smr_common.formula.literals import flag, in_order, is_flag, number, numbers, whole
from smr_common.formula.parameters import bind, fault
from smr_common.formula.tree import Call, Expr, Function

MAX_DEGREE = 12
MAX_KNOTS = 100


@dataclass(frozen=True)
class Scaling:
    """None stands for a constant that is still to come."""

    center: float | None
    scale: float | None


@dataclass(frozen=True)
class Polynomial:
    """`alpha` and `norm2` are the `coefs` of R's poly(), and empty until they are known."""

    degree: int
    raw: bool
    alpha: list[float]
    norm2: list[float]


@dataclass(frozen=True)
class Spline:
    """`knots` and `ends` are None until they are known."""

    degree: int
    intercept: bool
    width: int
    knot_count: int
    knots: list[float] | None
    ends: list[float] | None


def scaling_of(call: Call) -> Scaling:
    bound = bind(call)

    def constant(name: str, neutral: float) -> float | None:
        typed = bound.get(name)
        if typed is not None and not is_flag(typed):
            return number(typed)
        if not flag(typed, True):
            return neutral
        return number(bound[f".{name}"]) if f".{name}" in bound else None

    center, scale = constant("center", 0.0), constant("scale", 1.0)
    if scale == 0 or not isfinite((center or 0) + (scale or 0)):
        raise fault("scale() needs a finite center, and a finite scale other than 0")
    return Scaling(center, scale)


def polynomial_of(call: Call) -> Polynomial:
    bound = bind(call)
    degree = whole(bound.get("degree"), "degree", 1, MAX_DEGREE, default=1)
    alpha, norm2 = (in_order(bound[name]) if name in bound else [] for name in (".alpha", ".norm2"))
    if (len(alpha), len(norm2)) not in ((0, 0), (degree, degree + 2)) or min(norm2, default=1) <= 0:
        raise fault("The constants of poly() do not fit its degree")
    return Polynomial(degree, flag(bound.get("raw"), True), alpha, norm2)


def spline_of(call: Call) -> Spline:
    bound = bind(call)
    degree = whole(bound.get("degree"), "degree", 1, MAX_DEGREE, default=3)
    intercept = flag(bound.get("intercept"), False)
    least = intercept + (1 if call.function is Function.NS else degree)
    knots = _known(bound, "knots")
    if "knots" in bound:  # R then ignores `df`.
        count = len(knots or ())
    else:
        count = whole(bound.get("df"), "df", least, least + MAX_KNOTS, default=least) - least
        knots = knots if count else []
    if count > MAX_KNOTS or (knots is not None and len(knots) != count):
        raise fault(f"Give at most {MAX_KNOTS} knots, and as many as `df` asks for")
    ends = _known(bound, "Boundary.knots")
    if ends is not None and (len(ends) != 2 or not all(ends[0] < knot < ends[1] for knot in knots or ())):
        raise fault("Give two finite Boundary.knots, with all the knots between them")
    return Spline(degree, intercept, least + count, count, knots, ends)


def _known(bound: dict[str, Expr], name: str) -> list[float] | None:
    given = bound.get(name, bound.get(f".{name}"))
    if given is None:
        return None
    if not all(map(isfinite, numbers(given))):
        raise fault(f"`{name}` must be finite")
    return numbers(given)


def lacks_constants(call: Call) -> bool:
    """Whether this call, leaving aside those inside it, cannot be evaluated until other jobs have answered."""
    match call.function:
        case Function.SCALE:
            scaling = scaling_of(call)
            return scaling.center is None or scaling.scale is None
        case Function.POLY:
            polynomial = polynomial_of(call)
            return not (polynomial.raw or polynomial.alpha)
        case Function.NS | Function.BS:
            spline = spline_of(call)
            return spline.knots is None or spline.ends is None
        case Function.MEAN | Function.SD:
            return ".value" not in call.names
        case Function.FITTED:
            return ".mean" not in call.names
    return False
