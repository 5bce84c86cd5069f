"""A site's sums for a fit with noise. The aggregator's arrays decide how useful they are, never how private."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.design.pieces import MemoryPiece
from smr_client.design.single_rows import RowEvaluator
from smr_client.disclosure.bounded_sums import Bounded, People, cell_sums, gram_sum, squared_norms, vector_sum
from smr_client.work.base import bad_request
from smr_client.work.noisy_work import NoisyWork, Summer, Sums
from smr_common.arrays import Bools, Floats
from smr_common.formula.columns import ColumnKind
from smr_common.formula.layout import Layout, Levels
from smr_common.formula.levels import fixed_levels
from smr_common.formula.usage import kind_of
from smr_common.formula.values import Numbers, Values, as_factor
from smr_common.kinds.noisy_glm.sums import COUNT_EDGES, OFFSET_EDGES, SCORE_EDGES, Fate, design, layout_of
from smr_common.kinds.noisy_glm.task import LAST, START
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Query
from smr_common.statistics.glm import Glm


class NoisyGlmWork(NoisyWork[Fit]):
    def summer(self, query: Query) -> Summer:
        kinds, variables = self.privacy.usage.kinds, self.task.formula.variables
        numeric = [kind_of(expr, kinds) is ColumnKind.NUMBER for expr in variables]
        if numeric != [not levels for levels in query.plan.variables]:
            raise bad_request("The aggregator's plan does not fit the job.")
        model = _Model(self.task, self.site, layout_of(self.task, query.plan.variables))
        p = len(model.layout.names)
        if [array.shape for array in query.arrays] != (
            [COUNT_EDGES.shape] if query.subject == START else [(p, p), (p,), (1,)]
        ):
            raise bad_request("The round's arrays have the wrong shapes.")
        if query.subject == START:
            return partial(_start, model, np.sort(query.arrays[0]))
        whitening, beta, clip = query.arrays
        return partial(_step, model, query.subject == LAST, whitening, beta, clip)


@dataclass(frozen=True)
class _Model:
    fit: Fit
    site: str
    layout: Layout

    @property
    def glm(self) -> Glm:
        return Glm(self.fit.family, self.fit.link)


class _Rows:
    """A piece's usable rows. One with a value that is missing, infinite, out of range or of no known level is not."""

    def __init__(self, model: _Model, piece: MemoryPiece) -> None:
        formula, evaluator = model.fit.formula, RowEvaluator(piece, model.site)
        (y,) = _numbers(evaluator.values(formula.response), tuple(fixed_levels(formula.response) or ()))
        offset = sum((_numbers(evaluator.values(expr), ())[0] for expr in formula.offsets), np.zeros(piece.rows))
        pairs = zip(formula.variables, model.layout.levels, strict=True)
        variables = [_numbers(evaluator.values(expr), levels) for expr, levels in pairs]
        self._passing = evaluator.passing(model.fit.where)
        self._usable = self._passing & model.glm.family.admits(y)
        for values in (y[None], offset[None], *variables):
            self._usable &= np.isfinite(values).all(axis=0)
        self._units = piece.people
        kept = slice(None) if self._usable.all() else self._usable
        self.y, self.offset = y[kept], offset[kept]
        self.x = design(model.layout, [values[:, kept] for values in variables], len(self.y))
        self.people = self._people(self._usable)

    def _people(self, rows: Bools) -> People:
        return People(None if self._units is None else self._units[rows], int(rows.sum()))

    def fates(self, clipped: Bools | bool) -> Bounded:
        fates = np.full(len(self._usable), Fate.DROPPED)
        fates[self._usable] = np.where(clipped, Fate.CLIPPED, Fate.USED)
        return cell_sums(fates[self._passing], len(Fate), self._people(self._passing))


def _numbers(values: Values, levels: Levels) -> Floats:
    if isinstance(values, Numbers) and not levels:
        return np.atleast_2d(values.data)
    codes = as_factor(values).recode(levels)
    return np.where(codes < 0, np.nan, codes)[None]


def _histogram(values: Floats, edges: Floats, people: People) -> Bounded:
    return cell_sums(np.searchsorted(edges, values), len(edges) + 1, people)


def _start(model: _Model, edges: Floats, piece: MemoryPiece) -> Sums:
    rows = _Rows(model, piece)
    histograms = _histogram(rows.y, edges, rows.people), _histogram(rows.offset, OFFSET_EDGES, rows.people)
    return [rows.fates(False), *histograms]


def _step(model: _Model, is_last: bool, whitening: Floats, beta: Floats, clip: Floats, piece: MemoryPiece) -> Sums:
    """Return the information and the score, each person weighted down just enough to be within the bounds.

    The weight does not depend on the response, so the score still has mean zero at the true beta.
    """
    rows = _Rows(model, piece)
    people, z = rows.people, whitening @ rows.x
    mu, w, r = model.glm.weights(beta @ rows.x + rows.offset, rows.y, None)
    squares = squared_norms(z)
    weight = 1 / np.maximum(1.0, people.total(w * squares))
    if model.fit.family.is_binomial:  # The largest score that any response could give is known.
        reach = weight * people.total(np.sqrt(squares) * np.maximum(mu, 1 - mu)) / clip
        weight /= np.maximum(1.0, reach)
    by_row = people.spread(weight)
    scores = z * (by_row * r / clip)
    norms = np.sqrt(squared_norms(people.total(scores)))
    sums = [gram_sum(z * np.sqrt(by_row * w), people), vector_sum(scores, people)]
    each = People(None, len(norms))
    if not is_last:
        return [*sums, _histogram(reach if model.fit.family.is_binomial else norms, SCORE_EDGES, each)]
    return [*sums, rows.fates(people.spread(norms) > 1 + 1e-9), vector_sum((norms**2 / weight)[None], each)]
