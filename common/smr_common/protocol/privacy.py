"""What a job with --epsilon promises, and its schedule. Both follow from the signed job alone, at every end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import sqrt

from smr_common.formula.columns import ColumnKind
from smr_common.formula.tree import Column, Expr
from smr_common.statistics.accounting import rho_of

DEFAULT_DELTA, DEFAULT_COLLUDERS = 1e-6, 1
LEAST_EPSILON, MOST_EPSILON = 1e-3, 1e6
LEAST_DELTA, MOST_DELTA = 1e-30, 1e-2
KINDS, LEVELS = "kinds", "levels"  # The stages before a job's own.
KINDS_SHARE, _LEVELS_SHARE = 0.02, 0.12
USED_SHARE = 1 - KINDS_SHARE  # So a budget that would just pay for a job also pays for a try that lacked a bound.
# One person moves a bounded sum by 1. The rest is for its rounding: in floating point, and then to the grid.
SENSITIVITY = 1.002


@dataclass(frozen=True)
class Stage:
    """One reply. Stage 0 answers step 0, and any other the round of its number."""

    subject: str
    shares: tuple[float, ...]  # Of the job's rho, for each array.


@dataclass(frozen=True)
class Usage:
    """How a job takes its columns."""

    kinds: Mapping[str, ColumnKind]
    factors: tuple[Expr, ...]  # Those whose levels the job does not declare.
    unbounded: tuple[Column, ...]  # Taken for factors only because they have no bounds.
    binary: tuple[Column, ...] = ()  # Taken to hold 0 and 1.

    @property
    def tested(self) -> tuple[Column, ...]:
        return (*self.unbounded, *self.binary)


@dataclass(frozen=True)
class Privacy:
    epsilon: float
    delta: float
    colluders: int  # How many of a pool's members may share what they know with the aggregator.
    usage: Usage
    stages: tuple[Stage, ...]

    @classmethod
    def of(cls, epsilon: float, delta: float, colluders: int, usage: Usage, own: Sequence[Stage]) -> "Privacy":
        """The job's `own` stages divide, in proportion to their shares, what the first two leave."""
        first = [Stage(KINDS, (KINDS_SHARE,) if usage.tested else ())]
        first += [Stage(LEVELS, (_LEVELS_SHARE,))] * bool(usage.factors)
        scale = (USED_SHARE - _total(first)) / _total(own)
        rest = (Stage(stage.subject, tuple(scale * share for share in stage.shares)) for stage in own)
        return cls(epsilon, delta or DEFAULT_DELTA, colluders or DEFAULT_COLLUDERS, usage, (*first, *rest))

    @property
    def rho(self) -> float:
        return rho_of(self.epsilon, self.delta)

    @property
    def selection_delta(self) -> float:
        """The chance that the selection tells a level which one person alone has."""
        return selection_delta(self.delta) if self.usage.factors else 0.0

    def due(self, stage: int) -> float:
        """Return the rho that is spent once this stage is answered. The first of the job's own pays for all."""
        preliminary = self.stages[stage].subject in (KINDS, LEVELS)
        return self.rho * (_total(self.stages[: stage + 1]) if preliminary else 1.0)

    def scale(self, share: float, members: int = 1) -> float:
        """Return the standard deviation of the noise that one site adds. Those who do not collude add enough."""
        return SENSITIVITY / sqrt(2 * share * self.rho * max(1, members - self.colluders))

    def party_scale(self, share: float, members: int) -> float:
        return self.scale(share, members) * sqrt(members)


def selection_delta(delta: float) -> float:
    return min(delta / 1000, 1e-11)


def _total(stages: Sequence[Stage]) -> float:
    return sum(share for stage in stages for share in stage.shares)
