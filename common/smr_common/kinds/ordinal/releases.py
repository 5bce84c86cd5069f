"""What a party tells for an ordinal model, besides what any model of categories does."""

from smr_common.protocol.category_sums import Predictors, category_form
from smr_common.protocol.declarations import Array, Declared, Form, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan, Planned, Query, Sums

ODDS = "proportional-odds"
ODDS_SUMS = Declared(
    "An ordinal model, at the end",
    Array("score", ("k",), "The score of the model in which each threshold has its own coefficients"),
    Array("information", ("k", "k"), "Its expected information, in which no row's category has a part"),
)


def ordinal_predictors(fit: Fit, plan: Plan) -> Predictors:
    return Predictors(design_width(fit, plan), 1, len(plan.response) - 1)


def form(fit: Fit, question: Planned) -> Form | None:
    predictors = ordinal_predictors(fit, question.plan)
    if isinstance(question, Query) and question.subject == ODDS:
        return Form(Sums, ODDS_SUMS.sized(k=Predictors(predictors.p, predictors.thresholds).size))
    return category_form(predictors, question)
