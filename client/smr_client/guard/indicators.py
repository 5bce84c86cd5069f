"""The sets of rows that a job chooses, by its filter or by one outcome of a condition."""

from dataclasses import dataclass

import numpy as np

from smr_client.guard.syntax import is_truth
from smr_client.guard.tiles import Tile
from smr_client.guard.vectors import Spelt, Subset, Vector, Vectors
from smr_common.arrays import Bools
from smr_common.formula.levels import fixed_levels
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor


@dataclass(frozen=True, eq=False)
class Indicator(Spelt):
    rows: Subset
    condition: Expr | None = None
    outcome: str | float = 1.0

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return Vector(self.rows, () if self.condition is None else (self.condition,)).expressions

    def of(self, tile: Tile) -> Bools:
        chosen = tile.subset(self.rows)
        if self.condition is None:
            return np.ones(tile.rows, dtype=bool) if chosen is None else chosen
        values = tile.values(self.condition)
        if not isinstance(values, Factor):
            met = values.data == (np.nan if isinstance(self.outcome, str) else self.outcome)
        else:
            met = values.codes == [*values.labels, self.outcome].index(self.outcome)
        return np.asarray(met if chosen is None else met & chosen)


def indicators(vectors: Vectors) -> list[Indicator]:
    found = [Indicator(vectors.chosen)]
    for condition in vectors.conditions:
        outcomes: list[str] | list[float] = [0.0, 1.0] if is_truth(condition) else fixed_levels(condition) or []
        found += [Indicator(vectors.chosen, condition, outcome) for outcome in outcomes]
    return found
