"""Newton's method on the parties' representatives, from beta = 0."""

from dataclasses import dataclass, field

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Represent, Representatives, Summary
from smr_common.statistics.scoring import inverse_root
from smr_kinds.cox.exchanges import derivatives
from smr_server._results.model_fit import Step
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel

TOLERANCE = 1e-3  # In standard errors.
_ALIASED = 1e-11  # Of a column's information, the least that the earlier columns must leave.
_STEADY = 0.03  # Steps that differ by less than this share are those of an estimate on its way to infinity.
_STRIDE = 4


class Round:
    """What the parties sent at one beta. Coefficients are always (p,), with 0 for one that is not `estimable`."""

    def __init__(self, summaries: dict[str, Summary], beta: Floats, estimable: Bools | None = None) -> None:
        self.summaries, self.beta = summaries, beta
        table = Representatives.join([summary.representatives for summary in summaries.values()])
        self.score, self.information = derivatives(table, beta)
        self.deviance = sum(summary.totals.deviance for summary in summaries.values())
        self.estimable = _estimable(self.information) if estimable is None else estimable
        self.root = inverse_root(self.information * np.outer(self.estimable, self.estimable))
        self.errors: Floats = np.linalg.norm(self.root, axis=1)
        self.step: Floats = self.root @ (self.score @ self.root)

    @property
    def estimate(self) -> Floats:
        return self.beta + self.step

    @property
    def step_size(self) -> float:
        known = self.errors > 0
        return float((np.abs(self.step[known]) / self.errors[known]).max(initial=0.0))

    def length(self, step: Floats) -> float:
        return float(np.sqrt(max(0.0, float(step @ self.information @ step))))


@dataclass
class FitState:
    """`last` is the best round so far."""

    first: Round
    last: Round
    history: list[Step] = field(default_factory=list)
    converged: bool = False
    declined: int = 0  # Steps at which some party would not give its sums.

    def infinite(self) -> Bools:
        """Return the coefficients that still move while the information about them vanishes."""
        first, last = self.first, self.last
        return np.asarray((last.errors > 10 * first.errors) & (np.abs(last.step) > 0.01 * first.errors))


def iterate(model: AgreedModel, parties: Parties) -> Dialogue[FitState]:
    fit: Fit = model.fit
    first = Round(
        (yield from parties.require(Represent(model.plan, 1, None), Summary)), np.zeros(len(model.layout.names))
    )
    if not first.estimable.any():
        raise SmrError(
            "aliased",
            "No term varies among the rows at risk at any event. Each site has a baseline hazard of its own, so a "
            "term must vary within sites and strata. Check the terms, and that there are events.",
        )
    state = FitState(first, first, [Step(1, first.deviance, first.step_size)], first.step_size < TOLERANCE)
    beta = first.estimate
    for number in range(2, (fit.planned_rounds or model.most_rounds) + 1):
        if state.converged and not fit.planned_rounds:
            break
        question, summaries = yield from parties.ask(Represent(model.plan, number, beta), Summary)
        assert question.beta is not None
        best, latest = state.last, Round(summaries, question.beta, first.estimable) if summaries else None
        state.declined += summaries is None
        if latest and latest.root.shape != first.root.shape:  # So far out that rounding hides the information.
            latest = None
        if not latest or latest.deviance > best.deviance + 1e-9 + 1e-12 * abs(best.deviance):
            state.history.append(Step(number, latest.deviance if latest else None, None, shortened=True))
            beta = best.beta + (question.beta - best.beta) * (_share_to_keep(best, latest) if latest else 0.25)
            continue
        state.last, state.converged = latest, latest.step_size < TOLERANCE
        state.history.append(Step(number, latest.deviance, latest.step_size))
        beta = latest.beta + _next_step(first, best, latest)
    return state


def _share_to_keep(best: Round, latest: Round) -> float:
    """Of a step that lowered the likelihood: up to where the tangents at its two ends meet, or less."""
    step = latest.beta - best.beta
    before, after = best.score @ step, latest.score @ step
    if not before > 0 > after:
        return 0.5
    return float(np.clip(((best.deviance - latest.deviance) / 2 - after) / (before - after), 0.02, 0.5))


def _next_step(first: Round, previous: Round, latest: Round) -> Floats:
    """Newton's step, but for two cases in which the likelihood is far from quadratic.

    In a direction where it only flattens, equal steps would use up the rounds, so they are made longer. After an
    overshoot into a flat part, the step back would be huge, so it is limited by the one just taken.
    """
    shares, directions = np.linalg.eigh(first.root.T @ latest.information @ first.root)
    basis = first.root @ directions
    now, before = np.array([latest.step, previous.step]) @ first.information @ basis
    steady = (shares < 0.1) & (np.abs(now - before) < _STEADY * np.abs(now))
    if steady.any():
        return np.asarray(latest.step + (_STRIDE - 1) * basis[:, steady] @ now[steady])
    taken = latest.beta - previous.beta
    most = first.length(taken) * (0.5 if latest.score @ taken < 0 else 4.0)
    return latest.step * (most / length if 0 < most < (length := first.length(latest.step)) else 1.0)


def _estimable(information: Floats) -> Bools:
    """Keep columns from the left while they add something, as R does."""
    rest, kept = information.copy(), np.zeros(len(information), dtype=bool)
    for index in range(len(rest)):
        if rest[index, index] > _ALIASED * information[index, index] > 0:
            kept[index] = True
            rest[index:, index:] -= np.outer(rest[index:, index], rest[index, index:] / rest[index, index])
    return kept
