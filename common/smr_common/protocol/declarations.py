"""How a kind of job declares what may leave a site. No I/O.

Each kind lists its arrays in its `releases.py`, and gives a `Form` for each question that it answers. The site's gate
and the aggregator both hold every answer against that form, and the manual's table is written from the same lists.

Invariants:
- An axis has a length that follows from the signed job and the question, or it is `FreeAxis` with a stated most.
- A question without a form has no answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from operator import or_

import numpy as np

from smr_common.arrays import Arrays, Floats
from smr_common.formula.columns import ColumnKind
from smr_common.formula.layout import lay_out
from smr_common.limits import LIMITS
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import SITE_WIDE, Answer, Catalogue, Description, Plan, Summary, Sums, Totals
from smr_common.protocol.wire.envelopes import rejected

_SHOWN = 20


class Needs(Flag):
    """The evidence without which the gate lets an array not out."""

    NOTHING = 0  # No row has a say in it.
    ROWS = auto()  # The people behind it, for `min_block_rows`.
    CELLS = auto()  # The people in each level, class or bin, for `min_cell_rows`.
    SHARES = auto()  # The most that one person holds of it, as the site's one reducer finds it.
    LEVERAGE = auto()  # For `max_leverage` and `min_rows_per_parameter`.
    NOISE = auto()  # Noise takes the place of all rules.
    COUNTS = ROWS | CELLS
    MEANS = ROWS | LEVERAGE  # Of the design, which every member of a pool knows.
    MODEL = ROWS | SHARES | LEVERAGE


@dataclass(frozen=True)
class FreeAxis:
    """An axis whose length the party chooses. The gate allows no more than the evidence has counts of people."""

    most: int


Length = int | FreeAxis


@dataclass(frozen=True)
class Array:
    name: str
    axes: tuple[Length | str, ...]  # A text names a size that follows from the job, such as p.
    meaning: str
    needs: Needs = Needs.MODEL
    counts: Callable[[Floats], Floats] | None = None  # Finds its counts of rows, which the gate then checks itself.


@dataclass(frozen=True)
class Slot:
    """An array's place in one answer."""

    array: Array
    shape: tuple[Length, ...]

    def takes(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == len(self.shape) and all(
            length <= wanted.most if isinstance(wanted, FreeAxis) else length == wanted
            for length, wanted in zip(shape, self.shape, strict=True)
        )


class Declared:
    """Arrays that leave together."""

    def __init__(self, when: str, *arrays: Array) -> None:
        self.when, self.arrays = when, arrays

    def sized(self, **sizes: int) -> list[Slot]:
        return [
            Slot(array, tuple(sizes[axis] if isinstance(axis, str) else axis for axis in array.axes))
            for array in self.arrays
        ]


@dataclass(frozen=True)
class Form:
    """What answers a question. Where that is no `Sums`, `slots` are what a pool adds up to make it."""

    answer: type[Answer]
    slots: Sequence[Slot] = ()
    from_pool: Callable[[Sums], Answer] | None = None
    width: int | None = None  # The columns of representatives, or the variables of a model's description.

    @property
    def needs(self) -> Needs:
        return reduce(or_, (slot.array.needs for slot in self.slots), Needs.NOTHING)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the arrays that are sums, by name."""
        pairs = zip(self.slots, self.zeros(), strict=True)
        return {slot.array.name: zeros.shape for slot, zeros in pairs if Needs.SHARES in slot.array.needs}

    def zeros(self) -> Arrays:
        return tuple(np.zeros([0 if isinstance(n, FreeAxis) else n for n in slot.shape]) for slot in self.slots)

    def check(self, answer: Answer) -> None:
        """Raise unless this is an answer of the form."""
        if not isinstance(answer, self.answer):
            raise rejected(f"a {type(answer).__name__} in answer to a question for a {self.answer.__name__}")
        match answer:
            case Catalogue(kinds, yes_no):
                check_labels(list(kinds), LIMITS.columns)
                check_labels(yes_no, len(kinds))
            case Description():
                self._check_description(answer)
            case Summary(table):
                terms = table.x.shape[1]
                if terms != self.width:
                    raise rejected(f"wrong shape: expected {self.width} terms, got {terms}")
                if len(table) > 2 * (LIMITS.blocks + terms) or table.block.min() < SITE_WIDE:
                    raise rejected(f"wrong shape: {len(table)} representatives, or a negative block")
            case Sums():
                self.check_sums(answer)
        if isinstance(answer, Summary | Totals) and not answer.is_finite():
            raise rejected("a non-finite number")

    def check_sums(self, sums: Sums) -> None:
        if self.answer is not Sums and self.from_pool is None:
            raise rejected(f"sums in answer to a question for a {self.answer.__name__}")
        actual = [np.shape(array) for array in sums.arrays]
        if len(actual) != len(self.slots) or not all(map(Slot.takes, self.slots, actual)):
            expected = [slot.shape for slot in self.slots[:_SHOWN]]
            raise rejected(f"wrong shape: expected sums of {expected}, got {actual[:_SHOWN]}")
        if not sums.is_finite():
            raise rejected("a non-finite number")

    def _check_description(self, description: Description) -> None:
        """Jobs other than models may describe dates, or withhold levels."""
        actual = len(description.variables)
        if self.width not in (None, actual) or actual > LIMITS.terms:
            raise rejected(f"wrong shape: expected {self.width} variables, got {actual}")
        if not 0 < description.rows < 2**53 or not description.max_rounds:
            raise rejected("a description without rows or rounds")
        for variable in (description.response, *description.variables):
            check_labels(variable.levels, LIMITS.levels)
            plain = variable.kind in (ColumnKind.NUMBER, ColumnKind.BOOLEAN) and not variable.levels
            if self.width is not None and not (plain or (variable.kind is ColumnKind.TEXT and variable.levels)):
                raise rejected("a variable whose kind and levels disagree")


def check_labels(labels: Sequence[str], most: int) -> None:
    if len(labels) > most or any(len(label) > LIMITS.label_characters for label in labels):
        raise rejected(f"over {most} names or levels, or one of over {LIMITS.label_characters} characters")


def design_width(fit: Fit, plan: Plan) -> int:
    return len(lay_out(fit.formula, plan.variables).names)
