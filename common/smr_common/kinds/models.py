"""The models that `fit` launches: which one a fit is, and what that model asks of its formula and options."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind
from smr_common.kinds.cox.task import check_cox
from smr_common.kinds.mixed.task import check_mixed
from smr_common.kinds.multinomial.task import check_multinomial
from smr_common.kinds.negative_binomial.task import check_estimated_theta
from smr_common.kinds.noisy_glm.task import check_noisy_fit
from smr_common.kinds.ordinal.task import check_ordinal

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def model_of(fit: "Fit") -> tuple[JobKind, Callable[["Fit"], None]]:
    """The first that applies is the model. Its check then refuses what belongs to the others."""
    if fit.epsilon:
        return JobKind.NOISY_GLM, check_noisy_fit
    if fit.family is FamilyName.COX or fit.formula.is_survival:
        return JobKind.COX, check_cox
    if fit.family is FamilyName.ORDINAL:
        return JobKind.ORDINAL, check_ordinal
    if fit.family is FamilyName.MULTINOMIAL:
        return JobKind.MULTINOMIAL, check_multinomial
    if fit.formula.groups:
        return JobKind.MIXED, check_mixed
    if fit.estimates_theta:
        return JobKind.NEGATIVE_BINOMIAL, check_estimated_theta
    return JobKind.GLM, lambda fit: None
