"""Make factors from values: cut(), factor() and interaction()."""

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.levels import interval_labels, separator
from smr_common.formula.literals import constant_labels, flag, is_flag, numbers, wanted_values
from smr_common.formula.parameters import bind
from smr_common.formula.tree import Call
from smr_common.formula.values import Factor, Numbers, Values, as_factor


def cut(call: Call, x: Floats) -> Values:
    bound = bind(call)
    breaks = numbers(bound["breaks"])
    right = flag(bound.get("right"), True)
    codes = np.searchsorted(breaks, x, side="left" if right else "right") - 1
    codes[codes >= len(breaks) - 1] = -1
    if flag(bound.get("include.lowest"), False):
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    if is_flag(bound.get("labels")):
        return Numbers(np.where(codes < 0, np.nan, codes + 1))
    return Factor(codes, interval_labels(call))


def declared(call: Call, values: Values) -> Factor:
    bound, factor = bind(call), as_factor(values)
    if "levels" not in bound:
        return factor
    levels = constant_labels(bound["levels"])
    codes = factor.match(wanted_values(bound["levels"]))
    factor = Factor(np.where(codes < 0, factor.recode(levels, other=-1), codes), levels)
    return _merged(Factor(factor.codes, constant_labels(bound["labels"]))) if "labels" in bound else factor


def crossed(call: Call, arguments: list[Values]) -> Factor:
    """Only the combinations that occur get a label."""
    first, *others = map(as_factor, arguments)
    between = separator(call)
    for other in others:
        size, present = len(other.labels), ~(first.missing() | other.missing())
        codes = np.full(len(present), -1)
        pairs = first.codes[present].astype(np.int64) * size + other.codes[present]
        cells, codes[present] = np.unique(pairs, return_inverse=True)
        labels = [first.labels[cell // size] + between + other.labels[cell % size] for cell in cells.tolist()]
        first = _merged(Factor(codes, labels))
    return first


def _merged(factor: Factor) -> Factor:
    """Give levels that have one label one code."""
    place = {label: code for code, label in enumerate(dict.fromkeys(factor.labels))}
    table = np.array([*(place[label] for label in factor.labels), -1])
    return Factor(table.take(factor.codes, mode="wrap"), tuple(place))
