"""The options with which theta can be estimated."""

from math import isfinite
from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind, Method
from smr_common.kinds.model_kind import Forms, ModelKind
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def _check(fit: "Fit") -> None:
    require(fit.method is Method.SMR_EXACT, "Estimating theta needs --method smr-exact. Or give --theta.")
    require(fit.rounds not in (1, 2), "Estimating theta takes at least three rounds. Raise --rounds.")


def _check_theta(fit: "Fit") -> None:
    if fit.family is FamilyName.NEGATIVE_BINOMIAL:
        require(fit.theta >= 0 and isfinite(fit.theta), "Give the negative binomial a positive --theta, or none.")
    else:
        require(fit.theta == 0, "--theta needs --family negative-binomial.")


def _forms() -> Forms:
    from smr_common.kinds.negative_binomial.releases import form

    return form


MODEL = ModelKind(
    JobKind.NEGATIVE_BINOMIAL,
    lambda fit: fit.family is FamilyName.NEGATIVE_BINOMIAL and not fit.theta,
    _forms,
    _check,
    _check_theta,
    compares_by_aic=True,
)
