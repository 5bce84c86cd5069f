"""How a likelihood's score and information travel: as rows of a least-squares problem that has the same."""

from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName, LinkName
from smr_common.protocol.declarations import Array, Declared, Needs
from smr_common.protocol.exact_representatives import ExactSums, exact_representatives
from smr_common.protocol.messages import Representatives, Summary, Totals
from smr_common.statistics.glm import Glm, ResponseSums
from smr_common.statistics.scoring import inverse_root

_LEAST_SQUARES = Glm(FamilyName.GAUSSIAN, LinkName.IDENTITY)


class ScoreSums(NamedTuple):
    totals: Floats  # Rows, and the log likelihood.
    score: Floats
    information: Floats


def represent_score(sums: ScoreSums, beta: Floats) -> Summary:
    """Return rows of a least-squares problem whose score and information at beta are the party's."""
    (rows, log_likelihood), p = sums.totals.tolist(), len(beta)
    statistic = float(np.square(sums.score @ inverse_root(sums.information)).sum())
    block = ExactSums(
        rows=np.array([round(rows)], dtype=np.float64),
        w=np.ones(1),
        r=np.zeros(1),
        pearson=np.array([statistic]),
        w_x=np.zeros((1, p + 1)),
        r_x=np.append(sums.score, 0.0)[None],
        information=np.pad(sums.information, (0, 1)),
        meat=None,
        shift=np.zeros(p + 1),
    )
    table = exact_representatives(_LEAST_SQUARES, False, beta, np.zeros(1, dtype=np.intp), block)
    return Summary(table, Totals(-2 * log_likelihood, statistic, 0.0, 0.0), ResponseSums(rows, 0.0, 0.0, 0.0))


def derivatives(table: Representatives, beta: Floats, basis: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the score and the information that representatives made at beta carry, along the columns of `basis`."""
    x = table.x if basis is None else table.x @ basis
    weighted = x.T * table.weight
    return weighted @ (table.y - table.offset - table.x @ beta), weighted @ x


SANDWICH = "sandwich"
SCORE_ARRAYS = (
    Array("totals", (2,), "The count of rows, and the log-likelihood"),
    Array("score", ("k",), "The score"),
    Array("information", ("k", "k"), "The information"),
)
SANDWICH_SUMS = Declared(
    "Robust errors of a Cox, ordinal or multinomial model",
    Array("clusters", (1,), "With `--cluster`: the count of clusters", Needs.ROWS),
    Array("meat", ("k", "k"), "Each row's or cluster's score times its transpose, summed"),
)


class SandwichSums(NamedTuple):
    clusters: Floats  # (1,)
    meat: Floats
