"""The disclosure rules, as arithmetic on counts and sums. No I/O.

Where dataset.yaml has `unit`, every count of rows here is one of distinct people.
Partitions consult these to decide what to split and merge. The gate applies them to whatever results.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from smr_client.design.survey import Survey
from smr_client.evidence import Evidence, Leverage, Load, SquaredLoad
from smr_common.arrays import Bools, Floats
from smr_common.formula.columns import ColumnKind
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Refusal

_ROUNDING = 1 + 1e-9  # Three equal rows each hold exactly a third.
_FEW, _FEW_SHARE = 10, 0.02


def over_a_few(lone: float, people: float) -> bool:
    """What `lone_rows: few` lets through ends here."""
    return lone > max(_FEW, _FEW_SHARE * people)


@dataclass(frozen=True)
class Rules:
    min_block_rows: int
    min_cell_rows: int
    max_row_share: float
    max_leverage: float
    min_rows_per_parameter: float
    max_levels: int
    min_block_rows_per_parameter: float = 10
    lone_rows: str = "few"

    def tightened(self, *block_rows: int) -> "Rules":
        return replace(self, min_block_rows=max(self.min_block_rows, *block_rows))

    def for_blocks(self, parameters: int) -> "Rules":
        """Return the rules for each of several blocks. A site that cannot meet them makes a single one."""
        return self.tightened(ceil(self.min_block_rows_per_parameter * parameters))

    def check_blocks(self, evidence: Evidence, parameters: int) -> None:
        """A block's score has an equation for each parameter, and few enough outcomes can be solved from them."""
        if len(evidence.rows) > 1 and not (evidence.rows >= self.for_blocks(parameters).min_block_rows).all():
            raise Refusal(Code.MIN_BLOCK_ROWS, detail=f"A block is too small for {parameters} parameters.")

    def small_cells(self, counts: Floats) -> Bools:
        return (counts > 0) & (counts < self.min_cell_rows)

    def dominated(self, load: Load) -> Bools:
        most = self.max_leverage if isinstance(load, SquaredLoad) else self.max_row_share * _ROUNDING
        return np.asarray(~(load.largest <= most * load.total))

    def broken(self, rows: Floats, cells: Floats, loads: Sequence[Load]) -> Bools:
        """Return which blocks break a rule. `cells` is (blocks, classes)."""
        small = (rows < self.min_block_rows) | self.small_cells(cells).any(axis=1)
        return np.asarray(np.logical_or.reduce([small, *map(self.dominated, loads)]))

    def check_survey(self, survey: Survey) -> None:
        """Refuse unless the site's row count and levels may be told."""
        if survey.people < self.min_block_rows:
            counted = "people" if survey.has_units else "rows"
            raise Refusal(
                Code.MIN_BLOCK_ROWS, detail=f"{survey.people} {counted} remain, of {self.min_block_rows} needed."
            )
        for variable in survey.counted():
            if len(variable.counts) > self.max_levels and variable.kind is ColumnKind.TEXT:
                raise Refusal(Code.MAX_LEVELS, variable.name, f"It has {len(variable.counts)} levels.")
            for label, rows in variable.counts.items():
                if rows < self.min_cell_rows:
                    raise Refusal(Code.MIN_CELL_ROWS, variable.name, f"{label!r} has {rows} row(s) or people.")
                if len(label) > LIMITS.label_characters:
                    raise Refusal(Code.LONG_LEVEL, variable.name, f"The level {label[:40]!r}... has {len(label)}.")

    def is_too_large(self, rows: int, parameters: int) -> bool:
        return parameters * self.min_rows_per_parameter > rows

    def check_design(self, rows: int, parameters: int) -> None:
        if self.is_too_large(rows, parameters):
            raise Refusal(Code.MIN_ROWS_PER_PARAMETER, detail=f"{parameters} parameters for {rows} rows.")

    def check_leverage(self, leverage: Leverage) -> None:
        if not leverage.largest <= self.max_leverage * _ROUNDING:
            raise Refusal(Code.MAX_LEVERAGE, leverage.term, f"A row's leverage is {leverage.largest:.3g}.")

    def check(self, evidence: Evidence) -> None:
        """Refuse unless sums over these blocks may be told."""
        if evidence.leverage:
            self.check_design(int(evidence.rows.sum()), evidence.leverage.parameters)
            self.check_leverage(evidence.leverage)
        if not len(evidence.rows):
            raise Refusal(Code.MIN_BLOCK_ROWS, detail="There is no block.")
        breaches = [(Code.MIN_BLOCK_ROWS, "", ~(evidence.rows >= self.min_block_rows))]
        breaches += [(Code.MIN_CELL_ROWS, cells.name, self.small_cells(cells.counts)) for cells in evidence.cells]
        breaches += [(Code.MAX_ROW_SHARE, load.name, self.dominated(load)) for load in evidence.loads]
        for rule, name, where in breaches:
            if where.any():
                raise Refusal(rule, name, f"The rule is broken in {int(where.sum())} of {where.size} place(s).")
