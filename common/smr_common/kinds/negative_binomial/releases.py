"""What a party tells while theta is estimated. The last round is a GLM's."""

from smr_common.kinds.glm import releases as glm
from smr_common.protocol.declarations import Form, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import DERIVATIVE_SUMS, DERIVATIVES, START, START_SUMS
from smr_common.protocol.messages import Planned, Query, Sums


def form(fit: Fit, question: Planned) -> Form | None:
    if not isinstance(question, Query):
        return glm.form(fit.plain_glm(question.theta), question)
    if declared := {START: START_SUMS, DERIVATIVES: DERIVATIVE_SUMS}.get(question.subject):
        return Form(Sums, declared.sized(q=design_width(fit, question.plan) + 1))
    return glm.form(fit, question)
