"""What a party tells for a multinomial model: just what any model of categories does."""

from smr_common.protocol.category_sums import Predictors, category_form
from smr_common.protocol.declarations import Form, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan, Planned


def multinomial_predictors(fit: Fit, plan: Plan) -> Predictors:
    return Predictors(design_width(fit, plan), len(plan.response) - 1)


def form(fit: Fit, question: Planned) -> Form | None:
    return category_form(multinomial_predictors(fit, question.plan), question)
