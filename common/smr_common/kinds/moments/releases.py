"""What a party tells before a fit with scale() or poly(). A variable's array is all zeros in each round but one."""

from smr_common.kinds.moments.task import Moments
from smr_common.protocol.declarations import Array, Declared, Form
from smr_common.protocol.messages import Sums

POWERS = Declared(
    "Moments before a fit, for each variable",
    Array("powers", ("d",), "Whether only the fit's rows count, the mean, and the central sums of powers"),
)


def form(task: Moments) -> Form:
    return Form(Sums, [slot for length in task.lengths for slot in POWERS.sized(d=length)])
