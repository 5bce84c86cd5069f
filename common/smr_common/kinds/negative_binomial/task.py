"""The options with which theta can be estimated."""

from typing import TYPE_CHECKING

from smr_common.choices import Method
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def check_estimated_theta(fit: "Fit") -> None:
    require(fit.method is Method.SMR_EXACT, "Estimating theta needs --method smr-exact. Or give --theta.")
    require(fit.rounds not in (1, 2), "Estimating theta takes at least three rounds. Raise --rounds.")
