"""The order of a factor's levels, as R has it."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import pairwise

from smr_common.errors import SmrError
from smr_common.formula.labels import is_number_label, text_label
from smr_common.formula.literals import constant_labels, constants, flag, is_flag, number, numbers, wanted_values
from smr_common.formula.naming import given_name, listed_levels
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import is_relabelled
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text

F = Function
_KEEP_LEVELS = (F.AS_FACTOR, F.RELEVEL, F.RELEVEL_AT)
_KEEP_ORDER = (F.FACTOR, F.DROPLEVELS, F.IDENTITY, *_KEEP_LEVELS)
_Declared = Callable[[Expr], Sequence[str] | None]


def interval_labels(call: Call) -> list[str]:
    """Return the labels of `cut()`: `dig.lab` digits, or as many as tell the breaks apart."""
    bound = bind(call)
    if "labels" in bound:
        return constant_labels(bound["labels"])
    breaks = numbers(bound["breaks"])
    for digits in range(int(number(bound.get("dig.lab", Number(3)))), 18):
        ends = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    right = flag(bound.get("right"), True)
    labels = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if flag(bound.get("include.lowest"), False):
        end = 0 if right else -1
        labels[end] = f"[{labels[end][1:-1]}]"
    return labels


def separator(call: Call) -> str:
    """Return what interaction() puts between the labels that it joins."""
    return str(constants(bind(call).get("sep", Text(".")))[0])


def fixed_levels(expr: Expr) -> list[str] | None:
    """Return a factor's levels in order if the expression sets them all, whatever the data."""
    if isinstance(expr, Call) and given_name(expr):
        return fixed_levels(expr.arguments[0])
    if not isinstance(expr, Call) or expr.function not in (F.CUT, F.FACTOR, *_KEEP_LEVELS):
        return None
    bound = bind(expr)
    if expr.function is F.CUT:
        return None if is_flag(bound.get("labels")) else interval_labels(expr)
    if expr.function is F.FACTOR:
        return [*dict.fromkeys(constant_labels(bound.get("labels", bound["levels"])))] if "levels" in bound else None
    inner = fixed_levels(bound["x"])
    return inner and _with_reference(expr, inner)


def order_source(expr: Expr) -> Expr | None:
    """Return the part of a factor from which it takes an order that files declare, if it takes one."""
    if not isinstance(expr, Call):
        return expr if isinstance(expr, Column) else None
    if listed_levels(expr):
        return None
    if expr.function is F.INTERACTION:
        return expr
    if expr.function in _KEEP_ORDER and not (expr.function is F.FACTOR and fixed_levels(expr)):
        return order_source(operands(expr)[0])
    return None


def order_levels(expr: Expr, labels: Collection[str], declared: _Declared = lambda part: None) -> list[str]:
    """Put the levels that occur in order: as the expression sets them, or as declared, else by value or code point."""
    if order := listed_levels(expr) or declared(expr):
        return _in_order(order, labels)
    if isinstance(expr, Call):
        if expr.function in (F.CUT, F.FACTOR, F.RELEVEL_AT) and (fixed := fixed_levels(expr)):
            return _in_order(fixed, labels)
        if given_name(expr) or (expr.function is F.IDENTITY and (source := order_source(expr)) and declared(source)):
            return order_levels(operands(expr)[0], labels, declared)
        if expr.function in (F.FACTOR, F.DROPLEVELS, *_KEEP_LEVELS):
            return _with_reference(expr, order_levels(bind(expr)["x"], labels, declared))
        if expr.function is F.INTERACTION:
            return _crossed_order(expr, labels, declared)
    return sorted(labels, key=float) if all(map(is_number_label, labels)) else sorted(labels)


def level_names(expr: Expr, levels: tuple[str, ...]) -> tuple[str, ...]:
    """Return the agreed levels as coefficients name them, which differs only for factor(x, labels = ...)."""
    if not (isinstance(expr, Call) and is_relabelled(expr)):
        return levels
    labels = constant_labels(bind(expr)["labels"])
    if len(labels) != len(levels):
        found = f"{len(levels)} level(s) over all sites: {', '.join(levels[:20])}"
        raise SmrError("levels", f"{spell(expr)} has {len(labels)} label(s) for {found}. Give `levels` too.")
    return tuple(labels)


def _with_reference(call: Call, ordered: list[str]) -> list[str]:
    ref = bind(call).get("ref")
    if ref is None:
        return ordered
    wanted = next((v for v in wanted_values(ref) if isinstance(v, str) and v in ordered), constant_labels(ref)[0])
    # A number beyond the last position, which R refuses, is a label.
    if call.function is F.RELEVEL_AT and number(ref) <= len(ordered):
        wanted = ordered[int(number(ref)) - 1]
    if wanted not in ordered:
        wanted = next((label for label in ordered if text_label(label) == wanted), wanted)
    if wanted not in ordered:
        known = ", ".join(ordered[:20])
        raise SmrError("levels", f"No site has the reference level of {spell(call)}. Choose from: {known}.")
    return [wanted, *(label for label in ordered if label != wanted)]


def _crossed_order(call: Call, labels: Collection[str], declared: _Declared) -> list[str]:
    """The first factor varies fastest, or with `lex.order` the last."""
    factors, between = operands(call), separator(call)
    rests = {label: label for label in labels}
    ranks: dict[str, list[int]] = {label: [] for label in labels}
    for index, factor in enumerate(factors):
        parts = _split(rests, between) if index < len(factors) - 1 else {k: (v, "") for k, v in rests.items()}
        heads = order_levels(factor, {head for head, _ in parts.values()}, declared)
        place = {part: rank for rank, part in enumerate(heads)}
        for label, (head, rest) in parts.items():
            ranks[label].append(place[head])
            rests[label] = rest
    step = 1 if flag(bind(call).get("lex.order"), False) else -1
    return sorted(labels, key=lambda label: (ranks[label][::step], label))


def _split(texts: Mapping[str, str], between: str) -> dict[str, tuple[str, str]]:
    """Cut each text in two. Where a part holds the separator itself, as 1.5 does, take the parts that most share."""
    cuts = {
        key: [(text[:at], text[at + len(between) :]) for at in range(len(text)) if text.startswith(between, at)]
        for key, text in texts.items()
    }
    heads, rests = (Counter(cut[side] for own in cuts.values() for cut in own) for side in (0, 1))
    return {
        key: max(own, key=lambda cut: (min(heads[cut[0]], rests[cut[1]]), rests[cut[1]]), default=(texts[key], ""))
        for key, own in cuts.items()
    }


def _in_order(order: Sequence[str], labels: Collection[str]) -> list[str]:
    place = {spelt(label): index for spelt in (text_label, str) for index, label in enumerate(order)}
    return sorted(labels, key=lambda label: (place.get(label, len(order)), label))
