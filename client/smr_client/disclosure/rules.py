"""The disclosure rules, as arithmetic on counts and sums. No I/O.

Partitions consult these to decide what to split and merge. The gate applies them to whatever results.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from smr_client.blocks.tally import Tally
from smr_client.design.survey import Survey
from smr_common.arrays import Bools, Floats
from smr_common.formula.columns import Kind
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Refusal

_ROUNDING = 1 + 1e-9  # Three equal rows each hold exactly a third.


@dataclass(frozen=True)
class Grounds:
    """What the gate needs to know about the rows behind a release."""

    tally: Tally  # One entry for each block, in the order of their numbers.
    cell_names: Sequence[str]  # The variable that each column of the tally's cells belongs to.
    response: str
    parameters: int
    leverage: float
    leverage_term: str
    sandwich_share: float = 0.0  # The largest share of one row in the sum of squared scores.


@dataclass(frozen=True)
class Rules:
    min_block_rows: int
    min_cell_rows: int
    max_row_share: float
    max_leverage: float
    min_rows_per_parameter: float
    max_levels: int

    def tightened(self, *block_rows: int) -> "Rules":
        return replace(self, min_block_rows=max(self.min_block_rows, *block_rows))

    def small_cells(self, counts: Floats) -> Bools:
        return (counts > 0) & (counts < self.min_cell_rows)

    def breaches(self, tally: Tally) -> dict[Code, Bools]:
        """For each rule on blocks, return which blocks break it."""
        dominated = np.zeros(len(tally), dtype=bool)
        for name in tally.peaks.keys() & tally.sums.keys():
            dominated |= ~(tally.peaks[name] <= self.max_row_share * _ROUNDING * tally.sums[name])
        return {
            Code.MIN_BLOCK_ROWS: tally.sums["rows"] < self.min_block_rows,
            Code.MIN_CELL_ROWS: np.asarray(self.small_cells(tally.sums["cells"]).any(axis=1)),
            Code.MAX_ROW_SHARE: dominated,
        }

    def broken(self, tally: Tally) -> Bools:
        return np.asarray(np.logical_or.reduce(list(self.breaches(tally).values())))

    def check_survey(self, survey: Survey) -> None:
        """Refuse unless the site's row count and levels may be told."""
        if survey.rows < self.min_block_rows:
            raise Refusal(Code.MIN_BLOCK_ROWS, detail=f"{survey.rows} rows remain, of {self.min_block_rows} needed.")
        for variable in (survey.response, *survey.variables):
            if len(variable.counts) > self.max_levels and variable.kind is Kind.TEXT:
                raise Refusal(Code.MAX_LEVELS, variable.name, f"It has {len(variable.counts)} levels.")
            if variable.kind is Kind.NUMBER and variable is not survey.response:
                continue
            for label, rows in variable.counts.items():
                if rows < self.min_cell_rows:
                    raise Refusal(Code.MIN_CELL_ROWS, variable.name, f"{label!r} has {rows} row(s).")
                if len(label) > LIMITS.label_characters:
                    raise Refusal(Code.WRONG_KIND, variable.name, "A level is as long as free text.")

    def check_design(self, rows: int, parameters: int) -> None:
        if parameters * self.min_rows_per_parameter > rows:
            raise Refusal(Code.MIN_ROWS_PER_PARAMETER, detail=f"{parameters} parameters for {rows} rows.")

    def check_release(self, grounds: Grounds) -> None:
        """Refuse unless sums over these blocks may be told."""
        tally = grounds.tally
        self.check_design(int(tally.sums["rows"].sum()), grounds.parameters)
        if not grounds.leverage <= self.max_leverage * _ROUNDING:
            raise Refusal(Code.MAX_LEVERAGE, grounds.leverage_term, f"A row's leverage is {grounds.leverage:.3g}.")
        if not grounds.sandwich_share <= self.max_leverage:
            raise Refusal(Code.MAX_ROW_SHARE, grounds.response, "One row dominates the sandwich.")
        for rule, blocks in self.breaches(tally).items():
            if blocks.any():
                column = grounds.response if rule is Code.MAX_ROW_SHARE else ""
                if rule is Code.MIN_CELL_ROWS:
                    column = grounds.cell_names[int(self.small_cells(tally.sums["cells"]).any(axis=0).argmax())]
                raise Refusal(rule, column, f"{int(blocks.sum())} of {len(tally)} block(s) break the rule.")
