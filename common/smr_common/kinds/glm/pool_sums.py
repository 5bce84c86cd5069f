"""A pool's sums for one round, and the representatives that their total gives. The site and the aggregator share it."""

from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.exact_representatives import ExactSums, exact_representatives
from smr_common.protocol.messages import Summary, Totals
from smr_common.statistics.glm import Glm, ResponseSums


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
