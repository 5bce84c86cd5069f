"""The formulas and options that a Cox model takes."""

from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind
from smr_common.formula.causes import cause_of
from smr_common.kinds.model_kind import Forms, ModelKind, require_one_block
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def _check(fit: "Fit") -> None:
    require(fit.family is FamilyName.COX, "A Surv() response needs --family cox.")
    require(fit.formula.is_survival, "--family cox needs the response Surv(time, event) or Surv(start, stop, event).")
    require(not fit.formula.groups, "A Cox model takes no random term. Use strata(g), or --cluster g.")
    require(
        cause_of(fit.formula.response) is None,
        "A Cox model is of one cause, with the others as censoring. Name it, as in Surv(time, cause == 1).",
    )
    require_one_block(fit, "A Cox model")


def _forms() -> Forms:
    from smr_common.kinds.cox.releases import form

    return form


MODEL = ModelKind(
    JobKind.COX,
    lambda fit: fit.family is FamilyName.COX or fit.formula.is_survival,
    _forms,
    _check,
    without_mean="is a Cox model. It has no fitted mean, so there is no AUC, Brier score or residual to give. Compare "
    "groups with `smr-server survival`, or fit a binomial model of the event by a fixed time.",
)
