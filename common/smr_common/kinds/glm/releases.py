"""What a party tells for a GLM. A site sends representatives, and a pool the sums that make them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.protocol.declarations import Array, Declared, Form, design_width
from smr_common.protocol.exact_representatives import ExactSums, exact_representatives
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CLUSTER_SUMS, CLUSTERS, START, START_SUMS
from smr_common.protocol.messages import Planned, Query, Summary, Sums, Total, Totals
from smr_common.statistics.glm import Glm, ResponseSums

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
        if question.subject == START and fit.penalty and fit.formula.offsets:
            return Form(Sums, START_SUMS.sized(q=p + 1))
        return Form(Sums, CLUSTER_SUMS.sized(p=p)) if question.subject == CLUSTERS and fit.has_later_sandwich else None
    if isinstance(question, Total):
        return Form(Totals, DEVIANCE.sized(), lambda total: Totals(*total.arrays[0].tolist()))
    slots = ROUND.sized(p=p, q=p + 1, r=0 if fit.has_later_sandwich or fit.robust is Robust.NONE else p)
    return Form(Summary, slots, partial(_summary, fit), p)


def _summary(fit: Fit, total: Sums) -> Summary:
    return summary_of(Glm(fit.family, fit.link, fit.theta), fit.formula.intercept, RoundSums(*total.arrays))


class RoundSums(NamedTuple):
    """x is a row of the design and then the offset, less `shift`. The last three are known to every member."""

    totals: Floats  # The fields of `Totals`.
    response: Floats  # Those of `ResponseSums`.
    w_x: Floats
    r_x: Floats
    information: Floats
    meat: Floats  # Empty without --robust.
    rows: Floats
    shift: Floats
    beta: Floats


def summary_of(glm: Glm, intercept: bool, sums: RoundSums) -> Summary:
    totals = Totals(*sums.totals.tolist())
    w, r, pearson = (np.array([value]) for value in (totals.information, totals.score, totals.pearson))
    information, meat = np.pad(sums.information, (0, 1)), np.pad(sums.meat, (0, 1)) if sums.meat.size else None
    exact = ExactSums(sums.rows[None], w, r, pearson, sums.w_x[None], sums.r_x[None], information, meat, sums.shift)
    with np.errstate(all="ignore"):
        table = exact_representatives(glm, intercept, sums.beta, np.zeros(1, dtype=np.int64), exact)
    return Summary(table, totals, ResponseSums(*sums.response.tolist()))
