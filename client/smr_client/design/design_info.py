"""How a frame becomes compact rows, and how compact rows become a design matrix."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from smr_client.design.frames import Frame, Model
from smr_client.design.hashing import hash_text, scramble
from smr_client.design.matrix import Matrix, Sparse
from smr_client.design.rows import Columns, Rows
from smr_client.design.survey import Survey, VariableSurvey
from smr_common.arrays import Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS, truth_of
from smr_common.formula.layout import ColumnGroup, Levels, lay_out
from smr_common.formula.values import Factor, Numbers, Values, as_factor
from smr_common.protocol.messages import Plan
from smr_common.refusals import Code, Refusal

_NARROW = 8  # Up to this many columns, dummies are quicker than counting.
_TILE_CELLS = 2**18


@dataclass(frozen=True)
class CellSet:
    """Classes of rows that the cell rule counts: a factor's levels, or a two-valued number's values."""

    name: str
    size: int
    counts: tuple[int, ...]  # The people of each class in the whole party, the rarest first.
    factor: int | None = None  # Its row in `Rows.codes`.
    number: int | None = None  # Its row in `Rows.numbers`; with neither, this is the response.
    low: float = 0.0

    def classes(self, rows: Rows) -> Ints:
        if self.factor is not None:
            return np.asarray(rows.codes[self.factor])
        return np.asarray((rows.y if self.number is None else rows.numbers[self.number]) != self.low).view(np.int8)


class DesignInfo:
    """The matrix has p + 1 columns: the design's, then the offset, whose coefficient is always 1.

    With an intercept, numeric columns are stored as they are but enter the matrix less their `shift`. A
    column such as the year would otherwise lose its variation to rounding in a sum of squares.
    """

    def __init__(self, model: Model, plan: Plan, survey: Survey, min_cell_rows: int) -> None:
        _require_plan_fits(plan, survey, model.fit.family.has_categories)
        self.model, self.plan = model, plan
        self.layout = lay_out(model.fit.formula, plan.variables)
        self.p = len(self.layout.names)
        groups = self.layout.groups
        plain = [group for group in groups if not group.factors]
        self._has_offset = bool(model.fit.formula.offsets)
        products = [*(s.numbers for s in plain), *(s.numbers for s in groups if s.numbers and s.factors)]
        self._products = {key: self._has_offset + row for row, key in enumerate(dict.fromkeys(products))}
        self._factors = {v: row for row, v in enumerate(sorted({v for s in groups for v in s.factors}))}
        self.number_count = self._has_offset + len(self._products)
        self.has_units, self.people = survey.has_units, survey.people
        self.row_bytes = 8 * (self.number_count + 2 + self.has_units) + 2 * len(self._factors)
        # The first rows of `Rows.numbers` are matrix columns in their own right.
        self.plain_columns = np.array([self.p] * self._has_offset + [s.columns[0] for s in plain], dtype=np.intp)
        self._narrow: list[tuple[ColumnGroup, Ints]] = []
        self._wide: list[tuple[ColumnGroup, Ints]] = []
        dense = [0] * self.layout.intercept + self.plain_columns.tolist()
        for group in (group for group in groups if group.factors):
            columns = np.array(group.columns)
            if np.count_nonzero(columns >= 0) > _NARROW:
                self._wide.append((group, columns))
            else:
                self._narrow.append((group, np.flatnonzero(columns >= 0)))
                dense += columns[columns >= 0].tolist()
        self._dense_columns = np.array(dense, dtype=np.intp)
        self.dense_width = max(1, len(dense))
        self.tile_rows = min(2**15, max(2**11, _TILE_CELLS // self.dense_width // 8 * 8))
        self.shift = np.zeros(self.p + 1)
        self.cell_sets = list(self._cell_sets(survey, min_cell_rows))

    def _cell_sets(self, survey: Survey, min_cell_rows: int) -> Iterator[CellSet]:
        if len(survey.response.counts) == 2:
            low = 0.0 if self.plan.response else min(map(float, survey.response.counts))
            yield _cell_set(survey.response, 2, low=low)
        for index, variable in enumerate(survey.variables):
            number = self._products.get(((index, 0),))
            if index in self._factors:
                yield _cell_set(variable, len(self.plan.variables[index]), factor=self._factors[index])
            elif number is not None and len(variable.counts) == 2 and min(variable.counts.values()) >= min_cell_rows:
                yield _cell_set(variable, 2, number=number, low=min(map(float, variable.counts)))

    def centre_on(self, means: Floats) -> None:
        """Take the shift from the means of `Rows.numbers`."""
        if self.layout.intercept:
            self.shift[self.plain_columns] = means[: len(self.plain_columns)]

    def shifted(self, beta: Floats) -> Floats:
        """Return the p + 1 coefficients that give the same eta on the matrix as `beta` does on the design."""
        extended = np.append(beta, 1.0)
        extended[0] += self.shift @ extended
        return extended

    def unshifted(self, points: Floats) -> Floats:
        """Return rows of the matrix, or linear combinations of them, as rows of the design and offset."""
        return points + points[:, :1] * self.shift

    def rows(self, frame: Frame) -> Rows:
        return self.columns(frame).load()

    def at_level(self, rows: Rows, variable: int, level: int) -> Rows:
        """Return the rows as if all had this level of a factor."""
        codes = rows.codes.copy()
        codes[self._factors[variable]] = level
        return replace(rows, codes=codes)

    def blank_rows(self, count: int) -> Rows:
        """Return rows without weight, at the means of the numeric columns."""
        centre = np.pad(self.shift[self.plain_columns], (0, self.number_count - len(self.plain_columns)))
        codes = np.zeros((len(self._factors), count), dtype=np.int16)
        return Rows(np.tile(centre[:, None], count), codes, np.zeros(count), np.zeros(count))

    def columns(self, frame: Frame) -> Columns:
        numbers = [] if frame.offset is None else [frame.offset]
        for product in self._products:
            numbers.append(reduce(np.multiply, (_column(frame.variables[at], part) for at, part in product)))
        codes = np.empty((len(self._factors), frame.rows), dtype=np.int16)
        for variable, row in self._factors.items():
            codes[row] = as_factor(frame.variables[variable]).recode(self.plan.variables[variable])
        response = frame.response
        y = response.recode(self.plan.response).astype(np.float64) if isinstance(response, Factor) else response.data
        rest = Rows(np.empty((0, frame.rows)), codes, y, frame.weight, _category(frame.categories), frame.units)
        return Columns(numbers, rest)

    def matrix(self, given: Rows | Columns) -> Matrix:
        numbers, rows = given.numbers, given.rest if isinstance(given, Columns) else given
        dense = np.empty((len(self._dense_columns), len(rows)))
        start = int(self.layout.intercept)
        dense[:start] = 1.0
        stop = start + len(self.plain_columns)
        for column, shift, target in zip(numbers, self.shift[self.plain_columns], dense[start:stop], strict=False):
            np.subtract(column, shift, out=target)
        for group, cells in self._narrow:
            start, stop = stop, stop + len(cells)
            dense[start:stop] = self._cells(group, rows) == cells[:, None]
            if group.numbers:
                dense[start:stop] *= numbers[self._products[group.numbers]]
        sparse = [
            Sparse(self._cells(s, rows), numbers[self._products[s.numbers]] if s.numbers else None, columns)
            for s, columns in self._wide
        ]
        return Matrix(self.p + 1, dense, self._dense_columns, sparse, self.layout.intercept)

    def reach(self, low: Floats, high: Floats) -> Floats:
        """Return how far from 0 each column of the matrix can be, given the range of each of `Rows.numbers`."""
        reach, largest = np.ones(self.p + 1), np.maximum(-low, high)
        for group in self.layout.groups:
            if group.factors and group.numbers:
                reach[[column for column in group.columns if column >= 0]] = largest[self._products[group.numbers]]
        shift, plain = self.shift[self.plain_columns], slice(len(self.plain_columns))
        reach[self.p] = 0.0
        reach[self.plain_columns] = np.maximum(shift - low[plain], high[plain] - shift)
        return reach

    def offset(self, rows: Rows) -> Floats:
        return rows.numbers[0] if self._has_offset else np.zeros(len(rows))

    def features(self, rows: Rows) -> Floats:
        """Return what partitions work on: the numbers, then dummies of a narrow factor or codes of a wide one."""
        if not self._factors:
            return rows.numbers if self.number_count else np.zeros((1, len(rows)))
        parts: list[Floats | Ints] = [rows.numbers]
        for variable, row in self._factors.items():
            count, codes = len(self.plan.variables[variable]), rows.codes[row : row + 1]
            parts.append(codes == np.arange(count)[:, None] if 2 < count <= _NARROW else codes)
        return np.concatenate(parts, dtype=np.float64)

    def _cells(self, group: ColumnGroup, rows: Rows) -> Ints:
        *others, last = group.factors
        cells: Ints = rows.codes[self._factors[last]].astype(np.intp)
        for variable in reversed(others):
            cells = cells * len(self.plan.variables[variable]) + rows.codes[self._factors[variable]]
        return cells


def _cell_set(
    variable: VariableSurvey, size: int, factor: int | None = None, number: int | None = None, low: float = 0.0
) -> CellSet:
    counts = (*sorted(variable.counts.values()), *[0] * size)[:size]
    return CellSet(variable.name, size, counts, factor, number, low)


def _column(values: Values, part: int) -> Floats:
    assert isinstance(values, Numbers)  # The plan fits the survey.
    return values.data if values.data.ndim == 1 else values.data[part]


def _category(factors: list[Factor]) -> Ints | None:
    hashes = None
    for factor in factors:
        own = np.array([*map(hash_text, factor.labels), 0], dtype=np.uint64).take(factor.codes, mode="wrap")
        hashes = own if hashes is None else scramble(hashes) + own
    return hashes


def _require_plan_fits(plan: Plan, survey: Survey, has_categories: bool) -> None:
    def fits(variable: VariableSurvey, levels: Levels) -> bool:
        if variable.kind is not ColumnKind.TEXT:
            return not levels or (variable.kind is ColumnKind.BOOLEAN and levels == LOGICAL_LEVELS)
        known = set(variable.counts) <= set(levels) or (levels == LOGICAL_LEVELS and truth_of(variable.counts))
        return bool(known) and len(set(levels)) == len(levels)

    if not (
        len(plan.variables) == len(survey.variables)
        and (has_categories or len(plan.response) in (0, 2))
        and all(map(fits, (survey.response, *survey.variables), (plan.response, *plan.variables)))
    ):
        raise Refusal(Code.BAD_REQUEST, detail="The aggregator's plan does not fit this site's description.")
