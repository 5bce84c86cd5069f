"""Newton's method on coefficients beta and one variance parameter v, with one round for each evaluation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_server._results.model_fit import Step
from smr_server._rounds.dialogue import Dialogue

TOLERANCE = 1e-3  # In standard errors.
_SHRINK, _GROW = 0.02, 20.0  # The most that one step does to v plus the noise variance.

_FAR = 0.5
_LARGE = 2.0  # A variance, on the scale of a link.


@dataclass(frozen=True)
class Evaluation:
    """Minus the log-likelihood at `point`, which is beta and then v. A profile likelihood has no beta."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    precision: float  # 1 / (v + noise variance), for a typical group.


@dataclass(frozen=True)
class Search:
    best: Evaluation
    estimate: Floats  # One step on from `best`.
    value: float  # At the estimate.
    covariance: Floats  # Of beta, allowing for v unless that is on its bound.
    converged: bool
    history: list[Step]


Evaluate = Callable[[int, Floats], Dialogue[Evaluation | None]]


def minimise(
    evaluate: Evaluate,
    start: Floats,
    fallback: Floats,
    least: float,
    rounds: range,
    stop_early: bool,
    wary: bool = False,
) -> Dialogue[Search | None]:
    """Keep v at `least` or more. `evaluate` gives None where a party declines, and `fallback` is then approached.

    beta must be scaled so that its Hessian is well conditioned. Return None if no point could be evaluated. A `wary`
    search limits its steps where the likelihood is not concave. Jobs from before revision 3 are replayed without.
    """
    point = start
    search: Search | None = None
    history: list[Step] = []
    for number in rounds:
        found = yield from evaluate(number, point)
        best = search.best if search else None
        if found is None or (best and found.value > best.value + 1e-9 + 1e-12 * abs(best.value)):
            history.append(Step(number, 2 * found.value if found else None, None, shortened=True))
            point = _shortened(best, point, found) if best else (point + 3 * fallback) / 4
            continue
        step, covariance, size = _step(found, least, wary)
        history.append(Step(number, 2 * found.value, size))
        point = found.point + step
        point[-1] = max(point[-1], least)
        converged = size < TOLERANCE or _is_separating(history)
        search = Search(found, point, found.value - converged * size**2 / 2, covariance, converged, history)
        if converged and stop_early:
            break
    return search


def _is_separating(history: Sequence[Step]) -> bool:
    """Steps towards an infinite estimate shrink by the root of e. Once they are short, the other estimates stand."""
    sizes = [step.step or np.inf for step in history[-3:]]
    steady = len(sizes) == 3 and all(0.55 < later / earlier < 0.66 for earlier, later in pairwise(sizes))
    return steady and sizes[-1] < 20 * TOLERANCE


def _step(at: Evaluation, least: float, wary: bool) -> tuple[Floats, Floats, float]:
    """Return the step, the covariance of beta, and the step's length in standard errors."""
    values, vectors = np.linalg.eigh(at.hessian[:-1, :-1])
    values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max(initial=1e-100))
    inverse = (vectors / values) @ vectors.T
    own, pull = inverse @ at.gradient[:-1], inverse @ at.hessian[:-1, -1]
    slope = float(at.gradient[-1] - at.hessian[:-1, -1] @ own)
    curvature = float(at.hessian[-1, -1] - at.hessian[:-1, -1] @ pull)
    # For equal groups the profile is a log(s) + b / s, with s = v + noise. This curvature reaches its minimum at once.
    scoring = curvature + 2 * slope * at.precision
    low, high = max((_SHRINK - 1) / at.precision, least - at.point[-1]), (_GROW - 1) / at.precision
    if is_large := wary and at.point[-1] > _LARGE:  # The intercept then grows with the root of v, and must follow it.
        low, high = max(low, -0.6 * at.point[-1]), min(high, 1.2 * at.point[-1])
    change = float(np.clip(-slope / scoring if scoring > 0 else -np.sign(slope) * high, low, high))
    interior = curvature > 0 and at.point[-1] + change > least
    covariance = inverse + np.outer(pull, pull) / curvature if interior else inverse
    size = np.sqrt(max(0.0, float(at.gradient[:-1] @ own)) + abs(slope * change))
    # Far from the minimum, most of the pull comes from the error in beta, and following it would overshoot.
    follows = abs(change * at.precision) < _FAR or at.gradient[:-1] @ own < 0.1
    if is_large and not follows:
        return (
            np.append(-own - pull * change * 2 / (1 + sqrt(1 + change / at.point[-1])), change),
            covariance,
            float(size),
        )
    return np.append(-own - pull * change * follows, change), covariance, float(size)


def _shortened(best: Evaluation, point: Floats, found: Evaluation | None) -> Floats:
    """Return a point between the two, near where the slope is zero."""
    step = point - best.point
    before, after = best.gradient @ step, found.gradient @ step if found else np.inf
    share = float(np.clip(before / (before - after), 0.2, 0.6)) if before < 0 < after else 0.5
    return np.asarray(best.point + share * step)
