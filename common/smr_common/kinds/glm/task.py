"""A fit that is no other model is a GLM."""

from smr_common.choices import JobKind
from smr_common.kinds.model_kind import Forms, ModelKind


def _forms() -> Forms:
    from smr_common.kinds.glm.releases import form

    return form


MODEL = ModelKind(JobKind.GLM, lambda fit: True, _forms, revision=1)
