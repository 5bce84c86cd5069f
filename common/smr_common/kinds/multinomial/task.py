"""The formulas and options that a multinomial model takes."""

from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind
from smr_common.kinds.model_kind import NO_MEAN_OF_CATEGORIES, Forms, ModelKind, require_one_block
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


def _check(fit: "Fit") -> None:
    require(not fit.formula.offsets, "A multinomial model takes no offset. Make it a term.")
    require(not fit.formula.groups, "A multinomial model takes no random term. Use --cluster.")
    require(fit.rounds != 1, "A multinomial model takes at least two rounds. Raise --rounds.")
    require_one_block(fit, "A multinomial model")


def _forms() -> Forms:
    from smr_common.kinds.multinomial.releases import form

    return form


MODEL = ModelKind(
    JobKind.MULTINOMIAL,
    lambda fit: fit.family is FamilyName.MULTINOMIAL,
    _forms,
    _check,
    revision=3,
    without_mean=f"is multinomial, {NO_MEAN_OF_CATEGORIES}",
)
