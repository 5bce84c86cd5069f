"""The formulas and options that an ordinal model takes."""

from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind
from smr_common.kinds.model_kind import NO_MEAN_OF_CATEGORIES, Forms, ModelKind, require_one_block
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def _check(fit: "Fit") -> None:
    require(fit.formula.intercept, "An ordinal model's thresholds are its intercepts. Leave out `- 1` and `+ 0`.")
    require(not fit.formula.groups, "An ordinal model takes no random term. Use --cluster.")
    require(fit.rounds != 1, "An ordinal model takes at least two rounds. Raise --rounds.")
    require_one_block(fit, "An ordinal model")


def _forms() -> Forms:
    from smr_common.kinds.ordinal.releases import form

    return form


MODEL = ModelKind(
    JobKind.ORDINAL,
    lambda fit: fit.family is FamilyName.ORDINAL,
    _forms,
    _check,
    revision=3,
    without_mean=f"is ordinal, {NO_MEAN_OF_CATEGORIES}",
)
