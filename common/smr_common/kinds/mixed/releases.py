"""What a party tells for a model with a random intercept. No label leaves, and no group's own effect."""

from smr_common.protocol.declarations import Array, Declared, Form, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CROSS_PRODUCTS, DERIVATIVE_SUMS, DERIVATIVES, START, START_SUMS
from smr_common.protocol.messages import Planned, Query, Sums

CROSS_PRODUCT_SUMS = Declared(
    "Later rounds of a linear mixed model",
    Array("products", (3, "q", "q"), "Cross-products at one ratio of the variances, with two derivatives in it"),
    Array("log_determinant", (3,), "That of the rows' covariance, with its two derivatives"),
)


def form(fit: Fit, question: Planned) -> Form | None:
    later = {DERIVATIVES: DERIVATIVE_SUMS} if fit.integrates else {CROSS_PRODUCTS: CROSS_PRODUCT_SUMS}
    declared = {START: START_SUMS, **later}.get(question.subject) if isinstance(question, Query) else None
    return Form(Sums, declared.sized(q=design_width(fit, question.plan) + 1)) if declared else None
