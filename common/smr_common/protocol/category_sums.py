"""What ordinal and multinomial models share: how their parameters are laid out, and what a party tells for them.

Such a model has several linear predictors. Some have a coefficient for each column of the design, and the others are
a threshold alone. A party works with the design less its own `shift`, which keeps its sums well conditioned.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from smr_common.arrays import Floats
from smr_common.limits import require_within
from smr_common.protocol.declarations import Array, Declared, Form, Needs
from smr_common.protocol.messages import Planned, Query, Represent, Summary, Sums
from smr_common.protocol.score_representatives import SANDWICH, SANDWICH_SUMS, SCORE_ARRAYS, ScoreSums, represent_score

CATEGORIES = "categories"
_SHIFT = Array("shift", ("q",), "The weighted means of the numeric columns", Needs.MEANS)
CATEGORY_SUMS = Declared(
    "Round 1 of an ordinal or multinomial model",
    Array("gram", ("q", "q"), "Cross-products of the design and the offset"),
    _SHIFT,
    Array("weights", ("c",), "The prior weights of each category, summed", Needs.MODEL | Needs.CELLS),
)
ROUND = Declared("Their later rounds, from a pool", *SCORE_ARRAYS, _SHIFT)


class CategorySums(NamedTuple):
    gram: Floats
    shift: Floats
    weights: Floats


@dataclass(frozen=True)
class Predictors:
    """The parameters are each sloped predictor's coefficients in turn, and then the thresholds.

    Thresholds take the place of the intercept. Such a model has one sloped predictor, which is subtracted from them.
    """

    p: int
    sloped: int
    thresholds: int = 0

    def __post_init__(self) -> None:
        require_within("coefficients", self.size)

    @property
    def kept(self) -> slice:
        """The parameters, among all of the coefficients and thresholds."""
        return slice(bool(self.thresholds), None)

    @property
    def size(self) -> int:
        return self.sloped * self.p + self.thresholds - bool(self.thresholds)

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients, as (sloped, p), and the thresholds."""
        whole, count = np.pad(parameters, (bool(self.thresholds), 0)), self.sloped * self.p
        return whole[:count].reshape(self.sloped, self.p), whole[count:]

    def spread(self, root: Floats) -> Floats:
        """Extend a map to one predictor's coefficients to all parameters. Its first column moves just the intercept."""
        if not self.thresholds:
            return np.asarray(np.kron(np.eye(self.sloped), root), dtype=np.float64)
        slopes = np.pad(root[1:, 1:], ((0, 0), (0, self.thresholds)))
        return np.vstack([slopes, np.hstack([np.tile(-root[0, 1:], (self.thresholds, 1)), np.eye(self.thresholds)])])

    def shifting(self, shift: Floats) -> Floats:
        """Return the map from the parameters to those that suit the design less `shift`."""
        root = np.eye(self.p)
        root[0] += shift[: self.p]
        return self.spread(root)


def represent_shifted(predictors: Predictors, beta: Floats, total: Sums) -> Summary:
    """Return representatives in the model's own parameters, from the arrays of `ROUND`."""
    *sums, shift = total.arrays
    change = predictors.shifting(shift)
    summary = represent_score(ScoreSums(*sums), change @ beta)
    return replace(summary, representatives=replace(summary.representatives, x=summary.representatives.x @ change))


def category_form(predictors: Predictors, question: Planned) -> Form | None:
    k, q = predictors.size, predictors.p + 1
    match question:
        case Query(plan, 1, subject) if subject == CATEGORIES:
            return Form(Sums, CATEGORY_SUMS.sized(q=q, c=len(plan.response)))
        case Represent(beta=beta) if beta is not None and beta.shape == (k,):
            return Form(Summary, ROUND.sized(k=k, q=q), partial(represent_shifted, predictors, beta), k)
        case Query(_, 0, subject) if subject == SANDWICH:
            return Form(Sums, SANDWICH_SUMS.sized(k=k))
    return None
