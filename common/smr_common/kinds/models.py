"""The list of the models that `fit` launches."""

from typing import TYPE_CHECKING

from smr_common.kinds.cox import task as cox
from smr_common.kinds.glm import task as glm
from smr_common.kinds.mixed import task as mixed
from smr_common.kinds.model_kind import ModelKind
from smr_common.kinds.multinomial import task as multinomial
from smr_common.kinds.negative_binomial import task as negative_binomial
from smr_common.kinds.noisy_glm import task as noisy_glm
from smr_common.kinds.ordinal import task as ordinal

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit

# The first that applies is a fit's model. Its check then refuses what belongs to the others.
MODELS = (
    noisy_glm.MODEL,
    cox.MODEL,
    ordinal.MODEL,
    multinomial.MODEL,
    mixed.MODEL,
    negative_binomial.MODEL,
    glm.MODEL,
)


def model_of(fit: "Fit") -> ModelKind:
    return next(model for model in MODELS if model.applies(fit))
