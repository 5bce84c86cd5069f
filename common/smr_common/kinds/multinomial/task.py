"""The formulas and options that a multinomial model takes."""

from typing import TYPE_CHECKING

from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def check_multinomial(fit: "Fit") -> None:
    require(not fit.formula.offsets, "A multinomial model takes no offset. Make it a term.")
    require(not fit.formula.groups, "A multinomial model takes no random term. Use --cluster.")
    require(fit.rounds != 1, "A multinomial model takes at least two rounds. Raise --rounds.")
    fit.require_one_block("A multinomial model")
