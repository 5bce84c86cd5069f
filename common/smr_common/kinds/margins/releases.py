"""What a party tells for margins: sums over all its rows, once for each level that the factor is set to."""

from typing import NamedTuple

from smr_common.arrays import Floats
from smr_common.kinds.margins.task import Margins
from smr_common.protocol.declarations import Array, Declared, Form, Needs
from smr_common.protocol.messages import Sums

SUBJECT = "margins"
LEVEL_SUMS = Declared(
    "`margins`",
    Array("weight", (1,), "The prior weights, summed"),
    Array("fitted", ("g",), "The fitted values, summed, with all rows set to each level"),
    Array("gradient", ("g", "p"), "The derivatives of those sums in the coefficients"),
    Array("shift", ("p",), "The weighted means of the numeric columns", Needs.MEANS),
)


class LevelSums(NamedTuple):
    """Sums are under the prior weights. The gradient is of the design less `shift`."""

    weight: Floats
    fitted: Floats
    gradient: Floats
    shift: Floats


def form(task: Margins) -> Form:
    return Form(Sums, LEVEL_SUMS.sized(g=len(task.levels[task.variable]), p=len(task.coefficients)))
