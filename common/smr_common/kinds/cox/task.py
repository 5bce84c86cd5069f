"""The formulas and options that a Cox model takes."""

from math import inf
from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind
from smr_common.formula.causes import cause_of
from smr_common.kinds.model_kind import Forms, ModelKind, require_one_block
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit

MOST_TIMES = 10


def _check(fit: "Fit") -> None:
    require(fit.family is FamilyName.COX, "A Surv() response needs --family cox.")
    require(fit.formula.is_survival, "--family cox needs the response Surv(time, event) or Surv(start, stop, event).")
    require(not fit.formula.groups, "A Cox model takes no random term. Use strata(g), or --cluster g.")
    require(
        cause_of(fit.formula.response) is None,
        "A Cox model is of one cause, with the others as censoring. Name it, as in Surv(time, cause == 1).",
    )
    require_one_block(fit, "A Cox model")


def _check_baseline(fit: "Fit") -> None:
    if not (times := fit.baseline):
        return
    require(fit.kind is JobKind.COX, "--baseline needs a Cox model.")
    require(len(times) <= MOST_TIMES, f"--baseline takes at most {MOST_TIMES} times.")
    is_sound = all(0 < time < inf for time in times) and list(times) == sorted(set(times))
    require(is_sound, "--baseline takes times after 0, in the unit of the data, as in 365,1825.")
    require(
        not fit.formula.strata,
        "With strata() each stratum has a baseline of its own, and their labels stay at the sites. Make the factor a "
        "term, or fit one stratum with --where.",
    )


def _forms() -> Forms:
    from smr_common.kinds.cox.releases import form

    return form


MODEL = ModelKind(
    JobKind.COX,
    lambda fit: fit.family is FamilyName.COX or fit.formula.is_survival,
    _forms,
    _check,
    _check_baseline,
    without_mean="is a Cox model, which has no fitted mean.",
)
