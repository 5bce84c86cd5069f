"""What a party sends for a Cox model. A site makes its representatives; the aggregator makes a pool's."""

from enum import StrEnum
from typing import NamedTuple

from smr_common.arrays import Floats


class Subject(StrEnum):
    """What is asked besides the rounds."""

    EVENTS = "events"
    HAZARDS = "hazards"


class EventSums(NamedTuple):
    events: Floats  # (1,); -1 if withheld.
    fractional_weights: Floats  # (1,); 1 if there are any.


class HazardSums(NamedTuple):
    """For the terms x g(t). All are zero from a party with too few events."""

    tested: Floats  # (1,); 1 or 0.
    score: Floats
    cross_information: Floats
    information: Floats
