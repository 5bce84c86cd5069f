"""What a party tells for a Cox model. No event's time or risk set leaves, and no stratum's label."""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.declarations import Array, Declared, Form, Needs, design_width
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Planned, Query, Represent, Summary, Sums
from smr_common.protocol.score_representatives import SANDWICH, SANDWICH_SUMS, SCORE_ARRAYS, ScoreSums, represent_score


class Subject(StrEnum):
    """What is asked besides the rounds."""

    EVENTS = "events"
    HAZARDS = "hazards"
    BASELINE = "baseline"


class EventSums(NamedTuple):
    events: Floats  # (1,); -1 if withheld.
    fractional_weights: Floats  # (1,); 1 if there are any.


class HazardSums(NamedTuple):
    """For the terms x g(t). All are zero from a party with too few events."""

    tested: Floats  # (1,); 1 or 0.
    score: Floats
    cross_information: Floats
    information: Floats


ROUND = Declared("A round of a Cox model, from a pool", *SCORE_ARRAYS)
EVENTS = Declared(
    "A Cox model, first",
    Array("events", (1,), "The count of events, unless only a few rows have none", Needs.COUNTS),
    Array("fractional_weights", (1,), "Whether any weight is not a whole number", Needs.ROWS),
)
HAZARDS = Declared(
    "A Cox model, at the end",
    Array("tested", (1,), "Whether the party has enough events for the test of proportional hazards", Needs.ROWS),
    Array("score", ("k",), "The score, with each event weighted by the rank of its time"),
    Array("cross_information", ("k", "k"), "The information, weighted likewise"),
    Array("information", ("k", "k"), "The information, weighted by the square of that rank"),
)
BASELINE = Declared(
    "A Cox model with `--baseline`",
    Array("cumulative_hazard", ("t",), "The rounded baseline hazard up to each time, unless withheld", Needs.COUNTS),
)
_BY_SUBJECT: Mapping[str, Declared] = {
    Subject.EVENTS: EVENTS,
    Subject.HAZARDS: HAZARDS,
    Subject.BASELINE: BASELINE,
    SANDWICH: SANDWICH_SUMS,
}


def form(fit: Fit, question: Planned) -> Form | None:
    k = design_width(fit, question.plan)
    if isinstance(question, Represent):
        beta = np.zeros(k) if question.beta is None else question.beta
        return Form(Summary, ROUND.sized(k=k), lambda total: represent_score(ScoreSums(*total.arrays), beta), k)
    declared = _BY_SUBJECT.get(question.subject) if isinstance(question, Query) else None
    return Form(Sums, declared.sized(k=k, t=len(fit.baseline))) if declared else None
