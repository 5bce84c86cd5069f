"""Round the sums of bins. Two models of the same rows have bins that differ by a row, which exact sums would give.

What all bins hold together stays exact: those rows are the job's, and the ledger knows them.
"""

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.describe.releases import MEAN_STEP
from smr_common.kinds.evaluate.releases import BinSums

_ROWS_A_STEP = 2.0  # A bin's sum moves in steps of one to two ordinary rows, or of more in a large bin.
_STEPS_TO_NEXT_BIN = 16


@np.errstate(all="ignore")
def rounded_bins(bins: BinSums, binary: bool, least: int) -> BinSums:
    """`least` is the fewest people whom a count may tell of."""
    if len(bins.rows) == 1:
        return bins
    rows, exact = bins.rows, bins.weight
    weight, fitted, outcome = rows * _in_ratios(exact / rows, rows), bins.fitted / exact, bins.outcome / exact
    weight *= exact.sum() / weight.sum()
    step = np.abs(np.gradient(fitted)) / _STEPS_TO_NEXT_BIN
    fitted = _in_steps(
        fitted, np.minimum(step, np.minimum(fitted, 1 - fitted) / _STEPS_TO_NEXT_BIN) if binary else step
    )
    spread = np.sqrt(outcome * (1 - outcome) if binary else bins.squares.sum() / exact.sum())
    outcome = _in_steps(outcome, spread * np.maximum(_ROWS_A_STEP / rows, MEAN_STEP / np.sqrt(rows)))
    if not binary:
        squares = weight * _in_ratios(bins.squares / exact, rows)
        fitted, outcome = (
            weight * (means + (sums.sum() - weight @ means) / weight.sum())
            for means, sums in ((fitted, bins.fitted), (outcome, bins.outcome))
        )
        return BinSums(rows, weight, fitted, outcome, _adding_up_to(bins.squares, squares))
    events = _adding_up_to(bins.outcome, weight * outcome)
    if (exact == rows).all():  # Counts stay whole. Rounding their running total keeps the errors from adding up.
        below = np.minimum(least * np.round(np.cumsum(bins.outcome)[:-1] / least), bins.outcome.sum())
        events = np.diff(below, prepend=0.0, append=bins.outcome.sum())
    fitted, events = (np.minimum(sums, weight) for sums in (_adding_up_to(bins.fitted, weight * fitted), events))
    return BinSums(rows, weight, fitted, events, bins.squares)


def _in_steps(means: Floats, step: Floats) -> Floats:
    """A step is a power of two, so that near bins of two jobs share it."""
    step = np.exp2(np.floor(np.log2(step)))
    return np.where(step > 0, np.round(means / step) * step, means)


def _in_ratios(means: Floats, rows: Floats) -> Floats:
    """Round what is never negative, by as much as two ordinary rows could change it."""
    return np.exp2(_in_steps(np.log2(means), 2 * _ROWS_A_STEP / rows))


def _adding_up_to(exact: Floats, sums: Floats) -> Floats:
    return np.asarray(sums * (exact.sum() / sums.sum())) if sums.any() else sums
