"""A penalised GLM at the aggregator: the proximal Newton method, on the representatives of any GLM's rounds.

It minimises what glmnet does: half the mean deviance, plus the penalty on the coefficients of the standardised columns.
The columns' means and deviations come from a round in which all rows have one mean. With an offset there is no such
round, and the first is one of plain cross-products.
"""

from dataclasses import dataclass, field, replace
from math import inf, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import FamilyName, LinkName
from smr_common.errors import SmrError
from smr_common.protocol.messages import Represent, Representatives, Summary
from smr_common.statistics.glm import Glm
from smr_server._inference.diagnostics import convergence_warning
from smr_server._inference.imputation import with_missing_values
from smr_server._inference.likelihoods import first_round
from smr_server._inference.newton import TOLERANCE
from smr_server._inference.sites import contribution, site_warnings
from smr_server._inference.tables import Estimates, tabulate
from smr_server._kinds.glm.penalty_path import Path, Quadratic, Solution
from smr_server._kinds.glm.surrogate import Surrogate
from smr_server._results.model_fit import ModelFit, PathPoint, RoundRecord
from smr_server._results.warning_codes import WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel

_CONSTANT = 1e-11  # A column is constant if its deviation is under this share of its mean.
_NULL_STEP = 0.03  # In standard errors. One more step from there is the null model for all purposes.
_SURE = 0.01  # A BIC that is known so well needs no further round.
_RESERVE = 3  # Rounds that are kept for the chosen penalty.
_NEAR, _SECANTS = 5.0, 4  # Within so many standard errors, so many earlier rounds correct the information.


def penalised_fit(model: AgreedModel, parties: Parties) -> Dialogue[ModelFit]:
    fit = model.fit
    assert fit.penalty
    search = yield from _begin(model, parties)
    path, null = search.path, (yield from search.null_model())
    penalties = path.penalties(null.source) if fit.penalty.strength is None else [fit.penalty.strength]
    if (fit.family, fit.link) == (FamilyName.GAUSSIAN, LinkName.IDENTITY):  # glmnet scales the response too.
        path.ridge_scale = sqrt(null.deviance / path.weight) or 1.0
    while True:
        solutions = path.solutions(penalties)
        best = min(solutions, key=lambda each: each.bic)
        wanted = _rival(path, solutions, best) if search.rounds_left > _RESERVE else None
        if not search.rounds_left or (wanted is None and best.step < TOLERANCE):
            break
        yield from search.try_out(wanted or best)
    result = _result(search, best, null, solutions if fit.penalty.strength is None else [])
    return (yield from with_missing_values(result, model, parties)) if fit.impute else result


def _rival(path: Path, solutions: list[Solution], best: Solution) -> Solution | None:
    """Once the best is known well, return the nearest other that may yet beat it."""
    rivals = [own for own in solutions if _SURE < path.doubt(own) > own.bic - best.bic]
    return min(rivals, key=lambda own: own.step, default=None) if path.doubt(best) <= _SURE else None


@dataclass
class _Search:
    model: AgreedModel
    parties: Parties
    glm: Glm
    standardise: Floats  # Takes coefficients to a point.
    basis: Floats  # Takes a point to coefficients.
    path: Path
    history: list[RoundRecord]
    summaries: dict[str, Summary] = field(default_factory=dict)
    _tried: tuple[Quadratic, float, float] | None = None  # The last step's source and penalty, and its share.

    @property
    def rounds_left(self) -> int:
        return self.model.most_rounds - len(self.history)

    def null_model(self) -> Dialogue[Solution]:
        """Fit the intercept. Without an offset the first point is that fit."""
        while True:
            source = min(self.path.rounds, key=lambda own: own.deviance)
            step = float(source.score[0] / source.information[0, 0])
            point, fall = source.point + step * np.eye(len(source.point))[0], step * float(source.score[0])
            found = Solution(inf, source, point, source.deviance - fall, 1.0, inf, sqrt(fall / source.dispersion))
            if found.step < _NULL_STEP or self.glm.link_name is LinkName.IDENTITY or self.rounds_left <= _RESERVE:
                return found
            yield from self.try_out(found)

    def try_out(self, wanted: Solution) -> Dialogue[None]:
        """A step that was declined, or did no better, comes again. It is then halved."""
        source, tried = wanted.source, self._tried
        share = tried[2] / 2 if tried and tried[0] is source and tried[1] == wanted.penalty else 1.0
        self._tried, number = (source, wanted.penalty, share), len(self.history) + 1
        if share < 1:
            self.history[-1] = replace(self.history[-1], step=None, shortened=True)
        point = wanted.point if share == 1 else source.point + share * (wanted.point - source.point)
        sent, summaries = yield from self.parties.ask(Represent(self.model.plan, number, self.basis @ point), Summary)
        assert sent.beta is not None
        if summaries is None:
            self.history.append(RoundRecord(number, None, None, shortened=True))
            return
        self.take(sent.beta, summaries, wanted.penalty)

    def take(self, beta: Floats, summaries: dict[str, Summary], penalty: float) -> None:
        surrogate, self.summaries = _surrogate(self.glm, summaries), summaries
        (w, r), x, point = surrogate.weights(beta), surrogate.table.x @ self.basis, self.standardise @ beta
        deviance, pearson = np.sum([(own.totals.deviance, own.totals.pearson) for own in summaries.values()], axis=0)
        dispersion = max(pearson / self.path.rows, 1e-100) if self.path.has_dispersion else 1.0
        found = Quadratic(point, float(deviance), r @ x, (x.T * w) @ x, float(dispersion))
        self.path.add(replace(found, information=_with_secants(found, self.path.rounds[-_SECANTS:], self.glm)))
        step = None if penalty == inf else self.path.solution(penalty).step
        self.history.append(RoundRecord(len(self.history) + 1, found.deviance, step))


def _with_secants(new: Quadratic, earlier: list[Quadratic], glm: Glm) -> Floats:
    """Unless the link is canonical, the information is not the curvature. BFGS updates bring it nearer."""
    curvature, nu = new.information, glm.nu(np.array([0.3, 0.6]))
    for old in () if np.isclose(*nu) else earlier:
        step, change = new.point - old.point, old.score - new.score
        bent = curvature @ step
        if 0 < step @ bent < _NEAR**2 * new.dispersion and 0.1 < change @ step / (step @ bent) < 10:
            curvature = curvature + np.outer(change, change) / (change @ step) - np.outer(bent, bent) / (step @ bent)
    return curvature


def _surrogate(glm: Glm, summaries: dict[str, Summary]) -> Surrogate:
    return Surrogate(glm, Representatives.join([summary.representatives for summary in summaries.values()]))


def _begin(model: AgreedModel, parties: Parties) -> Dialogue[_Search]:
    fit, plan, beta = model.fit, model.plan, np.zeros(len(model.layout.names))
    glm, products = Glm(fit.family, fit.link, fit.theta), None
    if model.most_rounds < _RESERVE:
        raise SmrError("max-rounds", "A site allows too few rounds a job for a penalty. Ask its operator for more.")
    if fit.formula.offsets:
        products = yield from first_round(model, parties)
        beta[0] = products.centre[-1]
    else:
        first = yield from parties.require(Represent(plan, 1, None), Summary)
        beta[0] = glm.link(glm.pool([summary.response for summary in first.values()]).mean)
    summaries = yield from parties.require(Represent(plan, 2, beta), Summary)
    if products:
        means, variances = products.centre[:-1].copy(), np.diag(products.gram)[:-1] / products.total("weight")
        means += products.gram[0, :-1] / products.gram[0, 0]  # Only numeric columns were centred.
        variances = variances - np.square(products.gram[0, :-1] / products.gram[0, 0])
    else:
        surrogate = _surrogate(glm, summaries)
        x, w = surrogate.table.x, surrogate.weights(beta)[0]
        means = (w * x[:, 0]) @ x / (total := w @ np.square(x[:, 0]))
        variances = w @ np.square(x - np.outer(x[:, 0], means)) / total
    weight = sum(summary.response.weight for summary in summaries.values())
    path = Path(1.0 if fit.l1_ratio is None else fit.l1_ratio, weight, model.rows, fit.family.has_dispersion)
    search = _Search(model, parties, glm, *_standardising(means, variances), path, [RoundRecord(1, None, None)])
    search.take(beta, summaries, inf)
    return search


def _standardising(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """Return the maps from coefficients to a point, and back. A constant column has no coordinate."""
    deviations = np.append(1.0, np.sqrt(variances[1:].clip(min=0)))
    varies = deviations > _CONSTANT * np.abs(means)
    forth, back = np.diag(deviations), np.diag(1 / np.where(varies, deviations, inf))
    forth[0, 1:], back[0, 1:] = means[1:], -means[1:] * np.diag(back)[1:]
    return forth[varies], back[:, varies]


def _result(search: _Search, best: Solution, null: Solution, solutions: list[Solution]) -> ModelFit:
    model, parties, layout = search.model, search.parties, search.model.layout
    beta, p, converged = search.basis @ best.point, len(layout.names), best.step < TOLERANCE
    estimates = Estimates(layout.names, layout.terms, beta + 0.0, np.full((p, p), np.nan), np.ones(p, dtype=bool))
    sites = tuple(
        contribution(name, description, search.summaries[name].representatives, parties)
        for name, description in model.descriptions.items()
    )
    columns = (search.basis[1:] != 0).astype(np.float64)
    path = (PathPoint(s.penalty, s.df, s.deviance, s.bic, tuple((columns @ s.point).tolist())) for s in solutions)
    result = tabulate(
        model,
        parties.job,
        estimates,
        sites,
        search.history,
        converged=converged,
        deviance=best.deviance,
        parameters=round(best.df),
    )
    return replace(
        result,
        null_deviance=null.deviance,
        dispersion=best.source.dispersion * model.rows / max(1, result.df_residual)
        if search.path.has_dispersion
        else 1.0,
        aic=None,
        penalty=best.penalty,
        l1_ratio=search.path.l1_ratio,
        penalty_path=tuple(path) or None,
    ).with_warnings(
        *WarningCode.NOT_CONVERGED.each([None if converged else convergence_warning(search.history)]),
        *model.warnings,
        *site_warnings(sites),
    )
