"""The columns of the design matrix, with the names, order and treatment contrasts of R's `model.matrix`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

from smr_common.errors import SmrError
from smr_common.formula.levels import level_names
from smr_common.formula.signatures import width_of
from smr_common.formula.spelling import spell, spell_term
from smr_common.formula.tree import Formula
from smr_common.limits import require_within

Levels = tuple[str, ...]  # Empty for a numeric variable.


@dataclass(frozen=True)
class ColumnGroup:
    """Design columns of which each row fills at most one, with the product of `numbers`.

    `numbers` are (variable, column of that variable). The levels of `factors` make a cell, the first factor
    varying fastest, and `columns[cell]` is the design column, or -1 in a reference cell.
    """

    numbers: tuple[tuple[int, int], ...]
    factors: tuple[int, ...]
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    names: tuple[str, ...]
    terms: dict[str, range]  # The design columns of each term.
    groups: tuple[ColumnGroup, ...]  # All but the intercept, which is column 0.
    intercept: bool
    levels: tuple[Levels, ...]

    def term_of(self, column: int) -> str:
        return next((term for term, span in self.terms.items() if column in span), "")


def lay_out(formula: Formula, levels: Sequence[Levels]) -> Layout:
    intercept = formula.intercept and not formula.is_survival  # A baseline hazard takes its place.
    names = ["(Intercept)"] if intercept else []
    terms: dict[str, range] = {}
    groups: list[ColumnGroup] = []
    for term, skips in zip(formula.terms, _skipped_levels(formula, levels), strict=True):
        suffixes = [_suffixes(formula, levels, variable)[skips[variable] :] for variable in term]
        start, count = len(names), prod(map(len, suffixes))
        require_within("coefficients", start + count)
        spelt = [spell(formula.variables[variable]) for variable in term]
        for choice in product(*reversed(suffixes)):
            names.append(":".join(name + end for name, end in zip(spelt, reversed(choice), strict=True)))
        terms[spell_term(formula, term)] = range(start, len(names))
        strides = {variable: prod(map(len, suffixes[:place])) for place, variable in enumerate(term)}
        factors = tuple(variable for variable in term if levels[variable])
        numeric = [variable for variable in term if not levels[variable]]
        require_within("grid_cells", prod(len(levels[variable]) for variable in factors))
        for parts in product(*(range(width_of(formula.variables[variable])) for variable in numeric)):
            numbers = tuple(zip(numeric, parts, strict=True))
            columns = [start + sum(strides[variable] * part for variable, part in numbers)]
            for variable in factors:
                steps = range(-skips[variable], len(levels[variable]) - skips[variable])
                columns = [-1 if min(s, c) < 0 else c + s * strides[variable] for s in steps for c in columns]
            groups.append(ColumnGroup(numbers, factors, tuple(columns)))
    return Layout(tuple(names), terms, tuple(groups), intercept, tuple(levels))


def _suffixes(formula: Formula, levels: Sequence[Levels], variable: int) -> Levels:
    expr = formula.variables[variable]
    if len(levels[variable]) == 1:
        raise SmrError("levels", f"`{spell(expr)}` has one level over all sites. Leave it out of the model.")
    if width_of(expr) > 1:
        return tuple(str(part + 1) for part in range(width_of(expr)))
    return level_names(expr, levels[variable]) or ("",)


def _skipped_levels(formula: Formula, levels: Sequence[Levels]) -> list[dict[int, int]]:
    """For each variable of each term: 1 if it is a factor that loses its first level there, else 0.

    It does when an earlier term covers the rest of its term. With no intercept the first factor keeps all.
    """
    earlier: list[set[int]] = [set()]
    skips = []
    first_stays = not (formula.intercept or formula.is_survival)
    for term in formula.terms:
        skip = dict.fromkeys(term, 0)
        for variable in (variable for variable in term if levels[variable]):
            rest = set(term) - {variable}
            skip[variable] = int(not first_stays and any(rest <= other for other in earlier))
            first_stays = False
        skips.append(skip)
        earlier.append(set(term))
    return skips
