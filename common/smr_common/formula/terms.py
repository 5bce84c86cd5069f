"""The algebra of R's `terms.formula`. A term is a set of variables, held as the bits of an integer."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

from smr_common.errors import SmrError
from smr_common.limits import require_within

Terms = list[int]
_MOST_STEPS = 3_000_000


def variables_in(term: int) -> list[int]:
    return [index for index, bit in enumerate(f"{term:b}"[::-1]) if bit == "1"]


class TermAlgebra:
    """Counts its steps over a whole formula, since a short text can ask for the same crossings without end."""

    def __init__(self) -> None:
        self._steps = 0

    def add(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) + len(right))
        return _distinct(left + right)

    def remove(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) + len(right))
        removed = set(right)
        return [term for term in left if term not in removed]

    def interact(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) * len(right))
        terms: dict[int, None] = {}
        for one in left:
            terms |= dict.fromkeys([one | other for other in right])
            require_within("terms", len(terms))
        return list(terms)

    def cross(self, left: Terms, right: Terms) -> Terms:
        return self.add(left + right, self.interact(left, right))

    def within(self, inner: Terms, outer: Terms) -> Terms:
        """`inner %in% outer`."""
        self._spend(len(outer))
        return self.interact(inner, [reduce(or_, outer)])

    def nest(self, outer: Terms, inner: Terms) -> Terms:
        """`outer / inner`."""
        return self.add(outer, self.within(inner, outer))

    def power(self, base: Terms, power: int) -> Terms:
        terms = base
        for _ in range(min(power, len(base)) - 1):
            before, terms = terms, self.interact(base, terms)
            if terms == before:
                break
        return terms

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise SmrError("limit", "Over the limit on the work of expanding a formula. Cross each term only once.")


def _distinct(terms: Iterable[int]) -> Terms:
    found = list(dict.fromkeys(terms))
    require_within("terms", len(found))
    return found
