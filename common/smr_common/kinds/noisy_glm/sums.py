"""What the sites and the aggregator must agree on: the design, and the arrays of each stage."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.layout import Layout, Levels, lay_out
from smr_common.kinds.noisy_glm.task import MOST_COEFFICIENTS
from smr_common.protocol.fit import Fit

# The edges of histograms. Each has one more bin than edges.
COUNT_EDGES = np.array([0.5, 1.5, 2.5, *(3.5 * 1.5 ** np.arange(50))])
UNIT_EDGES = np.linspace(0, 1, len(COUNT_EDGES))  # Between the bounds of a Gaussian response.
OFFSET_EDGES = np.arange(-30, 30.1, 0.5)
SCORE_EDGES = 2 ** (np.arange(-16, 9) / 2)  # In units of the round's clipping norm.


class Fate(IntEnum):
    """Of a row that passes the filter."""

    USED = 0
    CLIPPED = 1  # Used, but its person's score was clipped.
    DROPPED = 2


def layout_of(fit: Fit, levels: Sequence[Levels]) -> Layout:
    layout = lay_out(fit.formula, levels)
    if len(layout.names) > MOST_COEFFICIENTS:
        raise SmrError(
            "limit", f"--epsilon takes {MOST_COEFFICIENTS} coefficients, not {len(layout.names)}. Simplify the model."
        )
    return layout


def design(layout: Layout, variables: Sequence[Floats], rows: int) -> Floats:
    """Return the transposed design, (p, rows). A variable is (columns, rows), or a factor's codes as (1, rows)."""
    x = np.zeros((len(layout.names), rows))
    x[: layout.intercept] = 1.0
    for group in layout.groups:
        cells, values = np.zeros(rows), np.ones(rows)
        for variable in reversed(group.factors):
            cells = cells * len(layout.levels[variable]) + variables[variable][0]
        for variable, part in group.numbers:
            values = values * variables[variable][part]
        for cell, column in enumerate(group.columns):
            if column >= 0:
                x[column] = np.where(cells == cell, values, 0.0) if group.factors else values
    return x
