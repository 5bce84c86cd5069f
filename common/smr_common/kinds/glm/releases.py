"""What a party tells for a GLM. A site sends representatives, and a pool the sums that make them."""

from functools import partial

from smr_common.choices import Robust
from smr_common.kinds.glm.pool_sums import RoundSums, summary_of
from smr_common.protocol.declarations import Array, Declared, Form, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CLUSTER_SUMS, CLUSTERS
from smr_common.protocol.messages import Planned, Query, Summary, Sums, Total, Totals
from smr_common.statistics.glm import Glm

_TOTALS = Array("totals", (4,), "The deviance, Pearson's statistic, and an intercept's score and information")
ROUND = Declared(
    "A round of a GLM, from a pool",
    _TOTALS,
    Array("response", (4,), "The response's weight, mean and deviance, and the likelihood's constant"),
    Array("w_x", ("q",), "The design and the offset, summed under the working weights"),
    Array("r_x", ("q",), "The score"),
    Array("information", ("p", "p"), "The information"),
    Array("meat", ("r", "r"), "With `--robust`: each row's score times its transpose, summed"),
    Array("rows", (), "The count of rows"),
    Array("shift", ("q",), "The weighted means of the numeric columns"),
    Array("beta", ("p",), "The round's coefficients. In round 1 they are the pool's own first step."),
)
DEVIANCE = Declared("A GLM's deviance at other coefficients, from a pool", _TOTALS)


def form(fit: Fit, question: Planned) -> Form | None:
    p = design_width(fit, question.plan)
    if isinstance(question, Query):
        return Form(Sums, CLUSTER_SUMS.sized(p=p)) if question.subject == CLUSTERS and fit.cluster else None
    if isinstance(question, Total):
        return Form(Totals, DEVIANCE.sized(), lambda total: Totals(*total.arrays[0].tolist()))
    slots = ROUND.sized(p=p, q=p + 1, r=0 if fit.cluster or fit.robust is Robust.NONE else p)
    return Form(Summary, slots, partial(_summary, fit), p)


def _summary(fit: Fit, total: Sums) -> Summary:
    return summary_of(Glm(fit.family, fit.link, fit.theta), fit.formula.intercept, RoundSums(*total.arrays))
