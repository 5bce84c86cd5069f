"""A concave likelihood whose score and information come as representatives: Cox's, or that of a model of categories.

The search runs in coordinates of its own, in which the information is well conditioned: `basis @ point` gives the
coefficients. An aliased column has no coordinate, or one that never moves.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from smr_common.arrays import Bools, Floats
from smr_common.errors import SmrError
from smr_common.protocol.messages import Represent, Representatives, Summary
from smr_common.protocol.score_representatives import derivatives
from smr_common.refusals import Code
from smr_common.statistics.scoring import inverse_root
from smr_server._inference.newton import TOLERANCE, Likelihood, Search, coordinates, minimise
from smr_server._inference.sites import contribution
from smr_server._inference.tables import Estimates, tabulate
from smr_server._results.model_fit import Contribution, ModelFit, Test
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel

_ALIASED = 1e-11  # Of a column's information, the least that the earlier columns must leave.
_STEADY = 0.03  # Steps that differ by less than this share are those of an estimate on its way to infinity.
_STRIDE = 4


class ScoreEvaluation:
    """What the parties sent at one point. `beta`, `estimate` and `errors` are of coefficients, and the rest are not."""

    def __init__(self, summaries: dict[str, Summary], basis: Floats, point: Floats, moving: Bools | None) -> None:
        self.summaries, self.basis, self.point = summaries, basis, point
        self.beta: Floats = basis @ point
        table = Representatives.join([summary.representatives for summary in summaries.values()])
        self.score, self.information = derivatives(table, self.beta, basis)
        self.deviance = sum(summary.totals.deviance for summary in summaries.values())
        self.moving = _independent(self.information) if moving is None else moving
        self.root = inverse_root(self.information * np.outer(self.moving, self.moving))
        self.step: Floats = self.root @ (self.score @ self.root)
        self.estimate: Floats = self.beta + basis @ self.step
        self.errors: Floats = np.linalg.norm(basis @ self.root, axis=1)
        known = self.errors > 0
        self.step_size = float((np.abs(basis @ self.step)[known] / self.errors[known]).max(initial=0.0))

    def length(self, step: Floats) -> float:
        return float(np.sqrt(max(0.0, float(step @ self.information @ step))))


@dataclass
class ScoreLikelihood(Likelihood[ScoreEvaluation]):
    model: AgreedModel
    parties: Parties
    basis: Floats
    corrects_steps: bool = True
    first: ScoreEvaluation | None = None
    declined: int = 0  # Steps at which some party would not give its sums.

    def evaluate(self, number: int, point: Floats) -> Dialogue[tuple[Floats, ScoreEvaluation | None]]:
        question = Represent(self.model.plan, number, None if number == 1 else self.basis @ point)
        if self.first is None:
            self.first = ScoreEvaluation((yield from self.parties.require(question, Summary)), self.basis, point, None)
            return point, self.first
        sent, summaries = yield from self.parties.ask(question, Summary)
        assert sent.beta is not None
        point = coordinates(self.basis, point, sent.beta)
        self.declined += summaries is None
        found = ScoreEvaluation(summaries, self.basis, point, self.first.moving) if summaries else None
        # Far out, rounding hides the information.
        return point, found if found and found.root.shape == self.first.root.shape else None

    def onward(self, search: Search[ScoreEvaluation]) -> Floats:
        """Newton's step or Chebyshev's, but for two cases in which the likelihood is far from quadratic.

        In a direction where it only flattens, equal steps would use up the rounds, so they are made longer. After an
        overshoot into a flat part, the step back would be huge, so it is limited by the one just taken.
        """
        first, previous, latest = self.first, search.previous, search.best
        if first is None or previous is None:
            return latest.point + latest.step
        shares, directions = np.linalg.eigh(first.root.T @ latest.information @ first.root)
        axes = first.root @ directions
        now, before = np.array([latest.step, previous.step]) @ first.information @ axes
        steady = (shares < 0.1) & (np.abs(now - before) < _STEADY * np.abs(now))
        if steady.any():
            return np.asarray(latest.point + (latest.step + (_STRIDE - 1) * axes[:, steady] @ now[steady]))
        taken = latest.point - previous.point
        most = first.length(taken) * (0.5 if latest.score @ taken < 0 else 4.0)
        step = _corrected_step(previous, latest) if self.corrects_steps else latest.step
        return latest.point + step * (most / length if 0 < most < (length := first.length(step)) else 1.0)

    def shortened(self, best: ScoreEvaluation | None, point: Floats, found: ScoreEvaluation | None) -> Floats:
        """Keep of the step up to where the tangents at its two ends meet, or less."""
        assert best  # A refusal of the first point ends the job.
        step, share = point - best.point, 0.25
        if found:
            before, after, share = best.score @ step, found.score @ step, 0.5
            if before > 0 > after:
                share = float(np.clip(((best.deviance - found.deviance) / 2 - after) / (before - after), 0.02, 0.5))
        return best.point + step * share

    def solve(self, start: Floats, first_round: int) -> "Dialogue[ScoreSolution]":
        planned = self.model.fit.planned_rounds
        rounds = range(first_round, (planned or self.model.most_rounds) + 1)
        search = yield from minimise(self, start, rounds, not planned)
        if not (search and self.first):
            raise SmrError(
                Code.MAX_ROUNDS, "A site allows one round a job, and this model needs several. Ask for more."
            )
        return ScoreSolution(self.model, self.parties, self.first, search, self.declined)


@dataclass(frozen=True)
class ScoreSolution:
    model: AgreedModel
    parties: Parties
    first: ScoreEvaluation
    search: Search[ScoreEvaluation]
    declined: int

    @property
    def beta(self) -> Floats:
        return self.search.best.estimate if self.search.converged else self.search.best.beta

    @property
    def deviance(self) -> float:
        """The last step lowers it by the score times the step."""
        last = self.search.best
        return last.deviance - self.search.converged * float(last.score @ last.step)

    @property
    def estimable(self) -> Bools:
        return self.first.errors > 0

    @property
    def infinite(self) -> Bools:
        """The coefficients that still move while the information about them vanishes."""
        first, last = self.first, self.search.best
        return np.asarray((last.errors > 10 * first.errors) & (np.abs(last.basis @ last.step) > 0.01 * first.errors))

    @property
    def is_regular(self) -> bool:
        return self.search.converged and not self.infinite.any()

    def tabulated(
        self, names: Sequence[str], terms: Mapping[str, Sequence[int]], meat: Floats | None, rank: int
    ) -> ModelFit:
        estimates = Estimates(names, terms, self.beta, self._covariance(meat), self.estimable)
        sites, search = tuple(self._sites(independent_rows=meat is None and not self.model.fit.impute)), self.search
        return tabulate(
            self.model,
            self.parties.job,
            estimates,
            sites,
            search.history,
            converged=search.converged,
            deviance=self.deviance,
            parameters=rank,
        )

    def _covariance(self, meat: Floats | None) -> Floats:
        """`meat` is in the search's coordinates."""
        last = self.search.best
        root = last.basis @ last.root
        return np.asarray(root @ root.T if meat is None else root @ (last.root.T @ meat @ last.root) @ root.T)

    def _sites(self, independent_rows: bool) -> Iterator[Contribution]:
        """With I the pooled information, a party's score at the pooled fit has variance I_s - I_s inv(I) I_s."""
        last = self.search.best
        for name, description in self.model.descriptions.items():
            table = last.summaries[name].representatives
            site = contribution(name, description, table, self.parties)
            if self.search.converged:
                score, information = derivatives(table, last.beta, last.basis)
                share = last.root.T @ information @ last.root
                own = (score - information @ last.step) @ last.root
                testable = independent_rows and self.is_regular
                test = score_test(own, share - share @ share, np.ones(len(share))) if testable else None
                site = replace(site, information_share=float(np.trace(share)) / len(share), disagreement=test)
            yield site

    def search_warnings(self, other_cause: str = "") -> Iterator[Caution]:
        if self.search.converged:
            return
        yield WarningCode.NOT_CONVERGED.saying(
            f"Not converged after {len(self.search.history)} round(s): the next step would be "
            f"{self.search.best.step_size:.2g} "
            f"standard errors, and must be under {TOLERANCE}. Do not rely on these estimates."
        )
        if self.declined:
            yield WarningCode.DECLINED_STEPS.saying(
                f"A site declined {self.declined} step(s), at which one row would have dominated its sums. An outlier "
                "does this: transform the term, as with log(), or ask whether the sites can answer as a pool."
                + other_cause
            )


def _corrected_step(previous: ScoreEvaluation, latest: ScoreEvaluation) -> Floats:
    """Chebyshev's step, with such third derivatives as two points show: those along the line between them.

    The two scores and informations give a cubic for the score on that line. A large correction is not trusted.
    """
    taken, step = latest.point - previous.point, latest.step
    before, now = previous.information @ taken, latest.information @ taken
    if not taken @ now > 0:
        return step
    along = step @ now / (taken @ now)
    bend = 6 * (latest.score - previous.score) + 2 * before + 4 * now
    across = (latest.information - previous.information) @ (step - along * taken)
    correction = latest.root @ ((along**2 / 2 * bend + along * across) @ latest.root)
    return step - correction if latest.length(correction) < latest.length(step) / 2 else step


def chi_squared(statistic: float, df: int) -> Test:
    return Test(statistic, df, float(special.chdtrc(df, statistic)))


def score_test(score: Floats, variance: Floats, size: Floats) -> Test | None:
    """Directions in which the variance is only rounding error, against the diagonal `size`, are not tested."""
    scale = np.sqrt(np.where(size > 0, size, np.inf))
    values, vectors = np.linalg.eigh(variance / np.outer(scale, scale))
    kept = values > 1e-9
    statistic = float((np.square(score / scale @ vectors[:, kept]) / values[kept]).sum())
    return chi_squared(statistic, int(kept.sum())) if kept.any() else None


def _independent(information: Floats) -> Bools:
    """Keep columns from the left while they add something, as R does."""
    rest, kept = information.copy(), np.zeros(len(information), dtype=bool)
    for index in range(len(rest)):
        if rest[index, index] > _ALIASED * information[index, index] > 0:
            kept[index] = True
            rest[index:, index:] -= np.outer(rest[index:, index], rest[index, index:] / rest[index, index])
    if not kept.any():
        raise SmrError(
            "aliased",
            "No term varies among the rows at risk at any event. Each site has a baseline hazard of its own, so a "
            "term must vary within sites and strata. Check the terms, and that there are events.",
        )
    return kept
