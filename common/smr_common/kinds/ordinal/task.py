"""The formulas and options that an ordinal model takes."""

from typing import TYPE_CHECKING

from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def check_ordinal(fit: "Fit") -> None:
    require(fit.formula.intercept, "An ordinal model's thresholds are its intercepts. Leave out `- 1` and `+ 0`.")
    require(not fit.formula.groups, "An ordinal model takes no random term. Use --cluster.")
    require(fit.rounds != 1, "An ordinal model takes at least two rounds. Raise --rounds.")
    fit.require_one_block("An ordinal model")
