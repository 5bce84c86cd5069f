"""The formulas and options that a Cox model takes."""

from typing import TYPE_CHECKING

from smr_common.choices import FamilyName
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def check_cox(fit: "Fit") -> None:
    require(fit.family is FamilyName.COX, "A Surv() response needs --family cox.")
    require(fit.formula.is_survival, "--family cox needs the response Surv(time, event) or Surv(start, stop, event).")
    require(not fit.formula.groups, "A Cox model takes no random term. Use strata(g), or --cluster g.")
    fit.require_one_block("A Cox model")
