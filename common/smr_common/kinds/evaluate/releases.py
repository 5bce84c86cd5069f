"""What a party tells of a model's predictions, in its own bins of the fitted value."""

from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.describe.histogram import MOST_BINS, WIDTH, Histogram
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.protocol.declarations import Array, Declared, Form, FreeAxis, Needs
from smr_common.protocol.messages import Sums
from smr_common.protocol.wire.envelopes import rejected

SUBJECT = "bins"


_BINS = FreeAxis(50)
BIN_SUMS = Declared(
    "`evaluate`",
    Array("rows", (_BINS,), "The rows of each bin", counts=np.asarray),
    Array("weight", (_BINS,), "Their prior weights, summed"),
    Array("fitted", (_BINS,), "Their fitted values, summed"),
    Array("outcome", (_BINS,), "Their residuals, summed; for a binary model their events, rounded"),
    Array("squares", (_BINS,), "Their squared residuals, summed; for a binary model one rounded sum of all"),
)
RANKING = Declared(
    "`evaluate` of a binary model",
    Array("histogram", (FreeAxis(MOST_BINS), WIDTH), "Finer bins of the score, as in `describe`", Needs.COUNTS),
    Array("starts", (_BINS,), "The first of those in each bin", Needs.COUNTS),
    Array("places", (2, _BINS), "Each class's rounded mean rank within each bin", Needs.COUNTS),
)
CONCORDANCE = Declared(
    "`evaluate` of a Cox model",
    Array("pairs", (1,), "The rounded count of the pairs of rows whose order in time is known", Needs.COUNTS),
    Array("concordance", (1,), "The rounded share of them that the model puts in that order", Needs.COUNTS),
    Array("std_error", (1,), "Its rounded standard error", Needs.COUNTS),
)


class Concordance(NamedTuple):
    """Each is (1,). Pairs count by the product of their weights."""

    pairs: Floats
    concordance: Floats
    std_error: Floats


def form(task: EvaluateModel) -> Form:
    if task.is_survival:
        return Form(Sums, CONCORDANCE.sized())
    return Form(Sums, BIN_SUMS.sized() + RANKING.sized() * task.is_binary)


class BinSums(NamedTuple):
    """The party's own bins of the fitted value, in order. Sums are under the prior weights."""

    rows: Floats
    weight: Floats
    fitted: Floats
    outcome: Floats  # The sum of the residuals; for a binary model that of the response, a count which says less.
    squares: Floats  # Of the residuals. A binary model has one sum for the party, since a bin's could be solved.


class Ranking(NamedTuple):
    """For a binary model: where each class lies in the order of the linear predictor."""

    histogram: Floats  # `Histogram.to_array`, whatever the outcome. Each of the party's bins is a run of its bins.
    starts: Floats  # (bins,) the first of them.
    places: Floats  # (2, bins) the mean rank of non-events and of events, from 0 at a bin's start to 1 at its end.


def read_sums(sums: Sums, rows: int) -> tuple[BinSums, Ranking | None]:
    bins, rest = BinSums(*sums.arrays[:5]), sums.arrays[5:]
    ranking = Ranking(*rest) if rest else None
    by_bin = [*bins[:4], *((ranking.starts, *ranking.places) if ranking else (bins.squares,))]
    if len({len(array) for array in by_bin}) > 1 or bins.rows.sum() != rows:
        raise rejected("wrong shape: bins that do not hold the rows described")
    if min(bins.rows.min(), bins.weight.min()) <= 0 or bins.squares.min() < 0:
        raise rejected("a bin without weight, or a negative sum of squares")
    if ranking:
        ends = np.append(ranking.starts, len(Histogram.from_array(ranking.histogram).counts))
        if ends[0] or (np.diff(ends) < 1).any() or ((bins.outcome < 0) | (bins.outcome > bins.weight)).any():
            raise rejected("bins that are out of order, or have more events than trials")
    return bins, ranking
