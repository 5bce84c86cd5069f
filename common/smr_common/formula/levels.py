"""The order of a factor's levels, as R has it."""

from collections.abc import Collection
from itertools import pairwise

from smr_common.errors import SmrError
from smr_common.formula.labels import is_number_label
from smr_common.formula.signatures import bind, constant_labels, flag, numbers
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function


def interval_labels(call: Call) -> list[str]:
    """Return the labels of `cut()`: three digits, or as many as tell the breaks apart."""
    bound = bind(call)
    if "labels" in bound:
        return constant_labels(bound["labels"])
    breaks = numbers(bound["breaks"])
    for digits in range(3, 18):
        ends = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    right = flag(bound.get("right"), True)
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if flag(bound.get("include.lowest"), False):
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def order_levels(expr: Expr, labels: Collection[str]) -> list[str]:
    """Put the levels that occur in order: as the expression sets them, else by value or by code point."""
    if isinstance(expr, Call) and expr.function is Function.CUT:
        return _in_order(interval_labels(expr), labels)
    if isinstance(expr, Call) and expr.function in (Function.FACTOR, Function.AS_FACTOR, Function.RELEVEL):
        bound = bind(expr)
        if "levels" in bound:
            return _in_order(constant_labels(bound["levels"]), labels)
        ordered = order_levels(bound["x"], labels)
        if "ref" not in bound:
            return ordered
        reference = constant_labels(bound["ref"])[0]
        if reference not in ordered:
            known = ", ".join(ordered[:20])
            raise SmrError("levels", f"No site has the reference level of {spell(expr)}. Choose from: {known}.")
        return [reference, *(label for label in ordered if label != reference)]
    return sorted(labels, key=float) if all(map(is_number_label, labels)) else sorted(labels)


def _in_order(order: list[str], labels: Collection[str]) -> list[str]:
    place = {label: index for index, label in enumerate(order)}
    return sorted(labels, key=lambda label: (place.get(label, len(order)), label))
