"""What each function accepts. The parser applies these checks, and each site applies them again."""

from collections.abc import Iterator
from math import isnan

from smr_common.formula.bases import lacks_constants, polynomial_of, scaling_of, spline_of
from smr_common.formula.literals import constant_labels, constants, flag, in_order, is_flag, number, numbers, whole
from smr_common.formula.naming import given_name, listed_levels
from smr_common.formula.parameters import bind, fault, operands
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Number, Text, call_of
from smr_common.limits import LIMITS, require_within

__all__ = [
    "bind",
    "calls_of",
    "check_call",
    "check_expression",
    "check_formula",
    "columns_of",
    "depth_of",
    "nodes_of",
    "operands",
    "require_constants",
    "width_of",
]

F = Function
PACKAGES = ("base", "stats", "splines", "survival", "lubridate")
ORDERED_ADVICE = "Ordered factors' polynomial contrasts are not supported; write factor(x, levels = c(...))"
_RESPONSES = (F.CBIND, F.SURV)
_BASES = (F.POLY, F.NS, F.BS)
_PLACES = {
    **dict.fromkeys(_RESPONSES, "is the whole response"),
    **dict.fromkeys(_BASES, "is a term"),
    **dict.fromkeys((F.VECTOR, F.SEQ, F.RANGE), "lists fixed values"),
}
_FLAGS = ("right", "include.lowest", "na.rm", "drop", "lex.order")


def nodes_of(expr: Expr) -> Iterator[Expr]:
    """Yield `expr` and all that it holds, in the order of writing."""
    stack = [expr]
    while stack:
        yield (node := stack.pop())
        if isinstance(node, Call):
            stack += reversed(node.arguments)


def calls_of(expr: Expr) -> Iterator[Call]:
    return (node for node in nodes_of(expr) if isinstance(node, Call))


def columns_of(expr: Expr) -> Iterator[str]:
    return (node.name for node in nodes_of(expr) if isinstance(node, Column))


def width_of(expr: Expr) -> int:
    """Return how many design columns a numeric variable has."""
    if not isinstance(expr, Call) or expr.function not in _BASES:
        return 1
    return polynomial_of(expr).degree if expr.function is F.POLY else spline_of(expr).width


def depth_of(expr: Expr) -> int:
    return 1 + max(map(depth_of, expr.arguments), default=0) if isinstance(expr, Call) else 1


def is_relabelled(expr: Expr) -> bool:
    """Whether `expr` is factor(x, labels = ...), whose labels only the pooled levels can place."""
    return (
        isinstance(expr, Call) and expr.function is F.FACTOR and bind(expr).keys() & {"levels", "labels"} == {"labels"}
    )


def check_call(call: Call) -> None:
    """Check one call, but not the calls inside it."""
    function, count = call.function, len(call.arguments)
    if len(call.names) != count:
        raise fault("Each argument needs a name or an empty name")
    if function is F.VECTOR:
        require_within("levels", count)
        if not constants(call) or any(call.names):
            raise fault("c() needs at least one value, and no names")
    elif function[0].isalpha():
        _check_options(call, bind(call))
    else:
        unary, signs = function in (F.NOT, F.PARENTHESES), function in (F.ADD, F.SUBTRACT)
        if any(call.names) or count not in ((1,) if unary else (1, 2) if signs else (2,)):
            raise fault(f"`{function}` has the wrong number of operands")
        if function is F.IN:
            constants(call.arguments[1])


def _check_options(call: Call, bound: dict[str, Expr]) -> None:
    if ".package" in bound and bound[".package"] not in [*map(Text, PACKAGES)]:
        raise fault(f"Unknown package; the prefixes are {', '.join(PACKAGES)}")
    for name in bound.keys() & _FLAGS:
        flag(bound[name], False)
    if flag(bound.get("ordered", bound.get("ordered_result")), False):
        raise fault(ORDERED_ADVICE)
    match call.function:
        case F.IDENTITY if bound.keys() & {".name", ".levels"}:
            _check_name(call)
        case F.POLY | F.NS | F.BS:
            width_of(call)
        case F.SCALE:
            scaling_of(call)
        case F.MEAN | F.SD if ".value" in bound:
            number(bound[".value"])
        case F.ROUND | F.SIGNIF:
            whole(bound.get("digits"), "digits", -22 if call.function is F.ROUND else 1, 22, default=1)
        case F.CUT:
            _check_cut(bound)
        case F.FACTOR:
            sizes = {len(constants(bound[name])) for name in ("levels", "labels") if name in bound}
            if len(sizes) > 1:
                raise fault("Give as many labels as levels")
            if is_relabelled(call) and len(set(constant_labels(bound["labels"]))) not in sizes:
                raise fault("To merge levels under one label, give `levels` too")
        case F.RELEVEL if len(constants(bound["ref"])) != 1:
            raise fault('Give one reference level, as in relevel(x, ref = "control")')
        case F.RELEVEL_AT:
            whole(bound["ref"], "ref", 1, LIMITS.levels)
        case F.INTERACTION if "sep" in bound and not (isinstance(sep := bound["sep"], Text) and sep.value):
            raise fault('`sep` must be some text, such as "_"')
        case F.FITTED if not isinstance(bound["job"], Text):
            raise fault('Give the job\'s id in quotes, as in fitted("3f9a1c")')
        case F.COMBINE:
            size = len(constants(bound["levels"])) if "levels" in bound else width_of(bound["x"])
            if len(in_order(bound["coefficients"])) != size:
                raise fault("Each level or column needs one coefficient")
        case F.SURV:
            times = len(operands(call)) - 1
            if not times:
                raise fault("Write Surv(time, event) or Surv(start, stop, event)")
            if "type" in bound and bound["type"] != Text("right" if times == 1 else "counting"):
                raise fault("Only right censoring is supported: write Surv(time, event) or Surv(start, stop, event)")


def _check_name(call: Call) -> None:
    if not given_name(call) or call.names not in (("", ".name"), ("", ".name", ".levels")):
        raise fault("A name must be some text, and follow its expression")
    if ".levels" in call.names and call.arguments[2] != call_of(F.VECTOR, *map(Text, listed_levels(call))):
        raise fault("The order of a name's levels must be a list of texts")


def _check_cut(bound: dict[str, Expr]) -> None:
    breaks = numbers(bound["breaks"])
    if len(breaks) < 2:
        raise fault("Give the breaks themselves, as in cut(x, c(0, 18, 65, Inf)); the range is private")
    whole(bound.get("dig.lab"), "dig.lab", 1, 17, default=3)
    if "labels" in bound and not (is_flag(bound["labels"]) and not flag(bound["labels"], False)):
        labels = constant_labels(bound["labels"])
        if not len(set(labels)) == len(labels) == len(breaks) - 1:
            raise fault(f"{len(breaks)} breaks need {len(breaks) - 1} different labels")


def _check_places(expr: Expr, allow: tuple[Function, ...]) -> None:
    """Check that whatever stands for data gives one column."""
    if not isinstance(expr, Call):
        return
    if expr.function in _PLACES and expr.function not in allow:
        what = "`:`" if expr.function is F.RANGE else f"{expr.function}()"
        raise fault(f"{what} is only allowed where it {_PLACES[expr.function]}")
    for operand in operands(expr):
        if is_relabelled(operand):
            raise fault("Inside another function, factor() needs `levels` beside its `labels`")
        _check_places(operand, _BASES if expr.function is F.COMBINE and "levels" not in bind(expr) else ())


def check_expression(expr: Expr, *, allow: tuple[Function, ...] = ()) -> None:
    """Check a whole expression. It must give one column, unless it is a call of a function in `allow`."""
    require_within("formula_depth", depth_of(expr))
    for node in reversed([*nodes_of(expr)]):
        if isinstance(node, Call):
            check_call(node)
        elif isinstance(node, Column | Text):
            require_within("label_characters", len(node.name if isinstance(node, Column) else node.value))
        elif isinstance(node, Number) and isnan(node.value):
            raise fault("NaN is not a value")
    _check_places(expr, allow)


def require_constants(expr: Expr) -> None:
    """Raise unless a site could evaluate a checked `expr` as it stands."""
    for call in filter(lacks_constants, calls_of(expr)):
        if call.function is F.FITTED:
            raise fault(f"`{spell(call)}` can be used only in a fit and in `describe`. Leave it out.")
        raise fault(f"`{spell(call)}` needs figures from other jobs, which only a fit fetches. Write its numbers out.")


def check_formula(formula: Formula) -> None:
    others = (*formula.offsets, *formula.strata, *formula.groups)
    require_within("terms", max(len(formula.terms), len(formula.variables), len(others)))
    check_expression(formula.response, allow=_RESPONSES)
    for variable in formula.variables:
        check_expression(variable, allow=_BASES)
    for other in others:
        check_expression(other)
    distinct = {formula.response, *formula.variables}
    is_named = any(given_name(call) for expr in distinct for call in calls_of(expr))
    if is_named and len(set(map(spell, distinct))) < len(distinct):
        raise fault("Two variables of the formula have one name")
    if formula.strata and not formula.is_survival:
        raise fault("strata() needs a Surv() response. In another model, add the column as a factor")
    for term in formula.terms:
        if not term or list(term) != sorted(set(term)) or term[-1] >= len(formula.variables):
            raise fault("A term must list distinct variables of the formula in order")
    if not (formula.terms or formula.intercept or formula.is_survival):
        raise fault("The model has no coefficient; add a term or an intercept")
