"""What the rounds so far say of a penalised GLM, under any penalty. No I/O.

Each round gives the deviance, the score and the information at one point, and so a quadratic. A penalty's solution is
taken from the round that does best under it. Points are coefficients of the standardised columns.
"""

from dataclasses import dataclass, field
from math import log

import numpy as np

from smr_common.arrays import Floats
from smr_common.statistics.scoring import inverse_root
from smr_server._inference.elastic_net import minimum

_POINTS, _LAST = 100, 1e-4  # The path is glmnet's: so many penalties, down to this share of the first.
_LEAST_L1 = 1e-3  # No ridge gives all zeros, so its path begins where that of this l1 ratio would.


@dataclass(frozen=True)
class Quadratic:
    point: Floats
    deviance: float
    score: Floats
    information: Floats
    dispersion: float


@dataclass(frozen=True)
class Solution:
    penalty: float
    source: Quadratic
    point: Floats
    deviance: float
    df: float
    bic: float
    step: float  # From the source, in standard errors.


@dataclass
class Path:
    l1_ratio: float
    weight: float  # The sum of the prior weights.
    rows: int
    has_dispersion: bool
    ridge_scale: float = 1.0
    rounds: list[Quadratic] = field(default_factory=list)
    _bend: float = 0.0  # The most that the information's logarithm has changed for each standard error.
    _solved: dict[float, Solution] = field(default_factory=dict)

    def add(self, new: Quadratic) -> None:
        if self.rounds and (apart := _length(new.point - self.rounds[-1].point, new)) > 1:
            root = inverse_root(self.rounds[-1].information)
            ratios = np.linalg.eigvalsh(root.T @ new.information @ root).clip(1e-3, 1e3)
            self._bend = max(self._bend, float(np.abs(np.log(ratios)).max()) / apart)
        self.rounds.append(new)

    def penalties(self, null: Quadratic) -> list[float]:
        """The first is the least that leaves only the intercept."""
        score = null.score[1:] - null.information[0, 1:] * null.score[0] / null.information[0, 0]
        first = float(np.abs(score).max(initial=0.0)) / self.weight / max(self.l1_ratio, _LEAST_L1)
        return [first * _LAST ** (number / (_POINTS - 1)) for number in range(_POINTS)]

    def solution(self, penalty: float, near: Solution | None = None) -> Solution:
        """`near` is a neighbour's, from which the search starts."""
        lasso, ridge = self.weight * penalty * self.l1_ratio, self.weight * penalty * (1 - self.l1_ratio)
        ridge /= self.ridge_scale

        def objective(own: Quadratic) -> float:
            value = own.deviance / 2 + lasso * np.abs(own.point[1:]).sum() + ridge * own.point[1:] @ own.point[1:] / 2
            rounding = 1e-12 * own.deviance * (own is self.rounds[-1])  # It must not undo a short step.
            return float(value - rounding)

        source, known = min(self.rounds, key=objective), self._solved.get(penalty)
        if known and known.source is source:
            return known
        penalised = np.minimum(np.arange(len(source.point)), 1.0)
        hessian, pull = (
            source.information + np.diag(ridge * penalised),
            source.score + source.information @ source.point,
        )
        point = minimum(hessian, pull, lasso * penalised, (known or near or source).point)
        step, used = point - source.point, np.ix_(*[(point != 0) | (penalised == 0)] * 2)
        deviance = max(0.0, float(source.deviance - 2 * source.score @ step + step @ source.information @ step))
        df = float(len(used[0]))
        if ridge:  # The trace of the hat matrix.
            df -= ridge * float(np.square(inverse_root(hessian[used])[1:]).sum())
        fit = self.rows * log(max(deviance / self.rows, 1e-300)) if self.has_dispersion else deviance
        found = Solution(penalty, source, point, deviance, df, fit + df * log(self.rows), _length(step, source))
        self._solved[penalty] = found
        return found

    def solutions(self, penalties: list[float]) -> list[Solution]:
        found: list[Solution] = []
        for penalty in penalties:
            found.append(self.solution(penalty, found[-1] if found else None))
        return found

    def doubt(self, solution: Solution) -> float:
        """Estimate the error of its BIC, from the cubic term that its quadratic lacks."""
        return solution.step**2 * min(1.0, self._bend * solution.step / 3)


def _length(step: Floats, at: Quadratic) -> float:
    return float(np.sqrt(max(0.0, float(step @ at.information @ step)) / at.dispersion))
