"""What each function accepts. The parser applies these checks, and each site applies them again."""

from collections.abc import Iterator
from itertools import pairwise
from math import isfinite, isnan

from smr_common.errors import SmrError
from smr_common.formula.labels import number_label, text_label
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Logical, Number, Text
from smr_common.limits import require_within

Constant = float | str | bool
MAX_DEGREE = 12
MAX_KNOTS = 100

# Parameters in R's order. "?" marks an optional one, and "=" one that must be given by name.
_PARAMETERS = {
    Function.FACTOR: ("x", "levels?"),
    Function.RELEVEL: ("x", "ref"),
    Function.CUT: ("x", "breaks", "labels?", "include.lowest?", "right?"),
    Function.POLY: ("x", "degree", "raw?="),
    Function.NS: ("x", "knots?=", "Boundary.knots="),
    Function.SITE: (),
    Function.CBIND: ("successes", "failures"),
    Function.SURV: ("time", "time2?", "event?", "type?="),
}
_RESPONSES = (Function.CBIND, Function.SURV)
_NOT_ONE_COLUMN = {*_RESPONSES, Function.VECTOR, Function.POLY, Function.NS}
_NS_ADVICE = "ns(x, knots = c(40, 60), Boundary.knots = c(18, 90)); the data's own range is private"


def fault(message: str) -> SmrError:
    return SmrError("formula", message)


def bind(call: Call) -> dict[str, Expr]:
    """Return the arguments of a named function by parameter."""
    parameters = _PARAMETERS.get(call.function, ("x",))
    known = [parameter.rstrip("?=") for parameter in parameters]
    usage = _NS_ADVICE if call.function is Function.NS else f"{call.function}({', '.join(known)})"
    bound: dict[str, Expr] = {}
    for name, argument in zip(call.names, call.arguments, strict=True):
        if name and (name not in known or name in bound):
            raise fault(f"Unexpected argument `{name}`; write {usage}")
        if name:
            bound[name] = argument
    free = [p.rstrip("?") for p in parameters if "=" not in p and p.rstrip("?") not in bound]
    positional = [argument for name, argument in zip(call.names, call.arguments, strict=True) if not name]
    if len(positional) > len(free):
        raise fault(f"Too many arguments; write {usage}")
    bound.update(zip(free, positional, strict=False))
    for parameter, name in zip(parameters, known, strict=True):
        if "?" not in parameter and name not in bound:
            raise fault(f"The argument `{name}` is missing; write {usage}")
    return bound


def constants(expr: Expr) -> list[Constant]:
    """Return the values of a literal, or of c() around literals."""
    match expr:
        case Number(value) | Text(value) | Logical(value):
            return [value]
        case Call(Function.SUBTRACT, (Number(value),)):
            return [-value]
        case Call(Function.VECTOR, arguments):
            return [value for argument in arguments for value in constants(argument)]
    raise fault("Expected fixed values here, such as 3 or c(1, 2, 3)")


def constant_labels(expr: Expr) -> list[str]:
    return [
        str(v).upper() if isinstance(v, bool) else text_label(v) if isinstance(v, str) else number_label(v)
        for v in constants(expr)
    ]


def numbers(expr: Expr | None) -> list[float]:
    """Return the distinct numbers of a literal in ascending order."""
    values = [] if expr is None else constants(expr)
    found = sorted(value for value in values if not isinstance(value, str | bool))
    if len(found) < len(values) or any(low == high for low, high in pairwise(found)):
        raise fault("Expected distinct numbers here, such as c(10, 20, 30)")
    return found


def flag(expr: Expr | None, default: bool) -> bool:
    if expr is None:
        return default
    if not isinstance(expr, Logical):
        raise fault("Expected TRUE or FALSE here")
    return expr.value


def operands(call: Call) -> tuple[Expr, ...]:
    """Return the arguments that hold data, as against fixed options."""
    if call.function is Function.IN:
        return call.arguments[:1]
    if call.function is Function.SURV:
        bound = bind(call)  # (time, event) or (start, stop, event), in whatever order they were named.
        return tuple(bound[name] for name in ("time", "time2", "event") if name in bound)
    if call.function in _PARAMETERS and "x" in _PARAMETERS[call.function]:
        return (bind(call)["x"],)
    return call.arguments


def columns_of(expr: Expr) -> Iterator[str]:
    if isinstance(expr, Column):
        yield expr.name
    elif isinstance(expr, Call):
        for argument in expr.arguments:
            yield from columns_of(argument)


def width_of(expr: Expr) -> int:
    """Return how many design columns a numeric variable has."""
    if isinstance(expr, Call) and expr.function is Function.POLY:
        return int(numbers(bind(expr)["degree"])[0])
    if isinstance(expr, Call) and expr.function is Function.NS:
        return len(numbers(bind(expr).get("knots"))) + 1
    return 1


def depth_of(expr: Expr) -> int:
    return 1 + max(map(depth_of, expr.arguments), default=0) if isinstance(expr, Call) else 1


def check_call(call: Call) -> None:
    """Check one call, but not the calls inside it."""
    function, count = call.function, len(call.arguments)
    if len(call.names) != count:
        raise fault("Each argument needs a name or an empty name")
    if function is Function.VECTOR:
        require_within("levels", count)
        if not constants(call) or any(call.names):
            raise fault("c() needs at least one value, and no names")
        return
    if function[0].isalpha():
        _check_options(function, bind(call))
    else:
        unary = function in (Function.NOT, Function.PARENTHESES)
        signs = function in (Function.ADD, Function.SUBTRACT)
        if any(call.names) or count not in ((1,) if unary else (1, 2) if signs else (2,)):
            raise fault(f"`{function}` has the wrong number of operands")
        if function is Function.IN:
            constants(call.arguments[1])
    for operand in operands(call):
        _forbid(operand, *_NOT_ONE_COLUMN)


def _check_options(function: Function, bound: dict[str, Expr]) -> None:
    if function is Function.POLY:
        degree = numbers(bound["degree"])
        if len(degree) != 1 or degree[0] not in range(1, MAX_DEGREE + 1):
            raise fault(f"The degree must be a whole number from 1 to {MAX_DEGREE}")
        if not flag(bound.get("raw"), True):
            raise fault("poly() gives raw powers only; leave out `raw = FALSE`")
    elif function is Function.CUT:
        breaks = numbers(bound["breaks"])
        if len(breaks) < 2:
            raise fault("Give the breaks themselves, as in cut(x, c(0, 18, 65, Inf)); the range is private")
        flag(bound.get("right"), True)
        flag(bound.get("include.lowest"), False)
        labels = constant_labels(bound["labels"]) if "labels" in bound else None
        if labels is not None and not len(set(labels)) == len(labels) == len(breaks) - 1:
            raise fault(f"{len(breaks)} breaks need {len(breaks) - 1} different labels")
    elif function is Function.NS:
        ends, knots = numbers(bound["Boundary.knots"]), numbers(bound.get("knots"))
        if len(ends) != 2 or not all(map(isfinite, ends)) or not all(ends[0] < k < ends[1] for k in knots):
            raise fault("Give two finite Boundary.knots, with all the knots between them")
        if len(knots) > MAX_KNOTS:
            raise fault(f"Give at most {MAX_KNOTS} knots")
    elif function is Function.SURV:
        times = len(bound.keys() - {"type"}) - 1
        if not times:
            raise fault("Write Surv(time, event) or Surv(start, stop, event)")
        if "type" in bound and bound["type"] != Text("right" if times == 1 else "counting"):
            raise fault("Only right censoring is supported: write Surv(time, event) or Surv(start, stop, event)")
    elif function is Function.RELEVEL and len(constants(bound["ref"])) != 1:
        raise fault('Give one reference level, as in relevel(x, ref = "control")')
    elif "levels" in bound:
        constants(bound["levels"])


def _forbid(expr: Expr, *functions: Function) -> None:
    if isinstance(expr, Call) and expr.function in functions:
        place = {Function.VECTOR: "lists fixed values", **dict.fromkeys(_RESPONSES, "is the whole response")}
        raise fault(f"{expr.function}() is only allowed where it {place.get(expr.function, 'is a term')}")


def _check_tree(expr: Expr) -> None:
    if isinstance(expr, Call):
        for argument in expr.arguments:
            _check_tree(argument)
        check_call(expr)
    elif isinstance(expr, Column | Text):
        require_within("label_characters", len(expr.name if isinstance(expr, Column) else expr.value))
    elif isinstance(expr, Number) and isnan(expr.value):
        raise fault("NaN is not a value")


def check_expression(expr: Expr, *, allow: tuple[Function, ...] = ()) -> None:
    """Check a whole expression. It must give one column, unless it is a call of a function in `allow`."""
    require_within("formula_depth", depth_of(expr))
    _check_tree(expr)
    _forbid(expr, *(_NOT_ONE_COLUMN - set(allow)))


def check_formula(formula: Formula) -> None:
    others = (*formula.offsets, *formula.strata, *formula.groups)
    require_within("terms", max(len(formula.terms), len(formula.variables), len(others)))
    check_expression(formula.response, allow=_RESPONSES)
    for variable in formula.variables:
        check_expression(variable, allow=(Function.POLY, Function.NS))
    for other in others:
        check_expression(other)
    if formula.strata and not formula.is_survival:
        raise fault("strata() needs a Surv() response. In another model, add the column as a factor")
    for term in formula.terms:
        if not term or list(term) != sorted(set(term)) or term[-1] >= len(formula.variables):
            raise fault("A term must list distinct variables of the formula in order")
    if not (formula.terms or formula.intercept or formula.is_survival):
        raise fault("The model has no coefficient; add a term or an intercept")
