"""What a party sends for a Cox model. A site makes its representatives; the aggregator makes a pool's."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName, LinkName
from smr_common.protocol.exact_representatives import ExactSums, exact_representatives
from smr_common.protocol.messages import Representatives, Summary, Totals
from smr_common.statistics.glm import Glm, ResponseSums
from smr_common.statistics.scoring import inverse_root

_LEAST_SQUARES = Glm(FamilyName.GAUSSIAN, LinkName.IDENTITY)


class Subject(StrEnum):
    """What is asked besides the rounds."""

    EVENTS = "events"
    SANDWICH = "sandwich"
    HAZARDS = "hazards"


class RoundSums(NamedTuple):
    totals: Floats  # Rows, and the log likelihood.
    score: Floats
    information: Floats


class EventSums(NamedTuple):
    events: Floats  # (1,); -1 if withheld.
    fractional_weights: Floats  # (1,); 1 if there are any.


class SandwichSums(NamedTuple):
    clusters: Floats  # (1,)
    meat: Floats


class HazardSums(NamedTuple):
    """For the terms x g(t). All are zero from a party with too few events."""

    tested: Floats  # (1,); 1 or 0.
    score: Floats
    cross_information: Floats
    information: Floats


def summary_of(sums: RoundSums, beta: Floats) -> Summary:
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


def derivatives(table: Representatives, beta: Floats) -> tuple[Floats, Floats]:
    """Return the score and the information that representatives made at beta carry."""
    weighted = table.x.T * table.weight
    return weighted @ (table.y - table.offset - table.x @ beta), weighted @ table.x
