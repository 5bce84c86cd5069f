"""A fitted multinomial model. Its terms are `LEVEL:term`, each against the first level."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from smr_common.protocol.fit import Fit
from smr_server._kinds.kind import Rounds, model_kind
from smr_server._results.model_fit import ModelFit

if TYPE_CHECKING:
    from smr_common.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class MultinomialFit(ModelFit):
    def response_lines(self) -> list[str]:
        first, *others = self.response_levels
        return [f"The odds are those of {', '.join(map(repr, others))}, each against {first!r}."]

    @property
    def predictor_names(self) -> tuple[str, ...]:
        return self.response_levels[1:]

    def predicted(self, eta: "Floats") -> "dict[str, Floats]":
        import numpy as np
        from scipy.special import softmax

        return dict(zip(self.response_levels, softmax(np.pad(eta, ((1, 0), (0, 0))), axis=0), strict=True))


def _rounds() -> "Rounds[Fit, MultinomialFit]":
    from smr_server._kinds.multinomial.rounds import run

    return run


KIND = model_kind(MultinomialFit, _rounds)
