"""What a result should say of its formula: the constants in it, and where it does not mean what it would in R."""

from collections.abc import Iterable, Iterator

from smr_common.formula.bases import polynomial_of
from smr_common.formula.literals import constant_labels, in_order
from smr_common.formula.parameters import bind, operands
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function


def _typed_calls(expressions: Iterable[Expr]) -> Iterator[Call]:
    for expr in expressions:
        if isinstance(expr, Call) and expr.function is not Function.FITTED:
            yield expr
            yield from _typed_calls(operands(expr))


def pooled_constants(expressions: Iterable[Expr]) -> dict[str, dict[str, tuple[float, ...]]]:
    """Return, for each call that took constants from the pooled data, their values under R's names for them."""
    found: dict[str, dict[str, tuple[float, ...]]] = {}
    for call in _typed_calls(expressions):
        for name, argument in zip(call.names, call.arguments, strict=True):
            if name.startswith(".") and name not in (".package", ".name", ".levels"):
                found.setdefault(spell(call), {}).setdefault(name[1:], tuple(in_order(argument)))
    return found


def differences_from_r(expressions: Iterable[Expr], levels: dict[str, tuple[str, ...]]) -> list[str]:
    """`levels` are the agreed ones, by variable."""
    found = []
    for call in _typed_calls(expressions):
        name = spell(call)
        if call.function is Function.POLY and "raw" not in call.names and polynomial_of(call).raw:
            found.append(
                f"`{name}` has raw powers, where R's default is orthogonal polynomials: the fitted values are the "
                "same, and the coefficients are not. Write `raw = FALSE` for R's, or `raw = TRUE` to keep these."
            )
        if {".knots", ".Boundary.knots"} & set(call.names):
            found.append(
                f"`{name}` has knots from binned quantiles, and no site tells its range, so its coefficients are not "
                "R's. To repeat the fit in R, give it the knots under `constants` in the JSON result."
            )
        if call.function is Function.RELEVEL_AT:
            (label,), agreed = constant_labels(bind(call)["ref"]), levels.get(name, ())
            if label in agreed[1:]:
                found.append(
                    f"`{name}` counts levels, as R does, so its reference is {agreed[0]!r}. "
                    f'For the level named {label}, write ref = "{label}".'
                )
    return list(dict.fromkeys(found))
