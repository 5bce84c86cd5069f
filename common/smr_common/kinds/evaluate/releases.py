"""What a party tells of a model's predictions, in its own bins of the fitted value."""

import numpy as np

from smr_common.kinds.describe.histogram import MOST_BINS, WIDTH
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.protocol.declarations import Array, Declared, Form, FreeAxis, Needs
from smr_common.protocol.messages import Sums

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


def form(task: EvaluateModel) -> Form:
    return Form(Sums, BIN_SUMS.sized() + RANKING.sized() * task.is_binary)
