"""Newton's method, with one round for each evaluation of a likelihood. Every model but the GLM is fitted by it.

A model says how to evaluate its likelihood, where to go on from a good point, and how far to go back from a bad one.
A point is bad if the deviance rose there, or if a party declined it. The result depends on the evaluations alone, and
not on how their points were chosen.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from smr_common.arrays import Floats
from smr_common.protocol.wire.envelopes import rejected
from smr_server._results.model_fit import RoundRecord
from smr_server._rounds.dialogue import Dialogue

TOLERANCE = 1e-3  # In standard errors.


class Evaluation(Protocol):
    @property
    def point(self) -> Floats: ...
    @property
    def deviance(self) -> float: ...
    @property
    def step_size(self) -> float:
        """Of Newton's step from here, in standard errors."""


E = TypeVar("E", bound=Evaluation)


@dataclass(frozen=True)
class Search(Generic[E]):
    best: E
    previous: E | None  # The good point before it.
    converged: bool
    history: list[RoundRecord]


class Likelihood(ABC, Generic[E]):
    @abstractmethod
    def evaluate(self, number: int, point: Floats) -> Dialogue[tuple[Floats, E | None]]:
        """Return the point as it was sent, and None if it could not be evaluated."""

    @abstractmethod
    def onward(self, search: Search[E]) -> Floats: ...

    @abstractmethod
    def shortened(self, best: E | None, point: Floats, found: E | None) -> Floats: ...

    def has_settled(self, history: Sequence[RoundRecord]) -> bool:
        """Whether to count the search as converged though its last step was not under the tolerance."""
        return False


def minimise(likelihood: Likelihood[E], start: Floats, rounds: range, stop_early: bool) -> Dialogue[Search[E] | None]:
    """Return None if no point could be evaluated."""
    point = start
    search: Search[E] | None = None
    history = [RoundRecord(number, None, None) for number in range(1, rounds.start)]
    for number in rounds:
        point, found = yield from likelihood.evaluate(number, point)
        best = search.best if search else None
        if found is None or (best and found.deviance > best.deviance + 2e-9 + 1e-12 * abs(best.deviance)):
            history.append(RoundRecord(number, found.deviance if found else None, None, shortened=True))
            point = likelihood.shortened(best, point, found)
            continue
        history.append(RoundRecord(number, found.deviance, found.step_size))
        search = Search(found, best, found.step_size < TOLERANCE or likelihood.has_settled(history), history)
        if search.converged and stop_early:
            break
        point = likelihood.onward(search)
    return search


def coordinates(root: Floats, point: Floats, sent: Floats) -> Floats:
    """Return the point for which `root @ point` is `sent`. That is the given one, except in a replay."""
    if np.array_equal(root @ point, sent):
        return point
    moved: Floats = point + np.linalg.lstsq(root, sent - root @ point, rcond=1e-15)[0]
    if not np.allclose(root @ moved, sent, rtol=1e-6, atol=1e-9 * np.abs(sent).max()):
        raise rejected("a request gives an aliased term a coefficient")
    return moved
