"""What a model declares to every end. Each ends its `task.py` with a `MODEL`, which `models.py` lists."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from smr_common.choices import JobKind, Method
from smr_common.limits import POOL_REVISION
from smr_common.protocol.fit_options import FitSettings
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.declarations import Form
    from smr_common.protocol.fit import Fit
    from smr_common.protocol.messages import Planned

Forms: TypeAlias = "Callable[[Fit, Planned], Form | None]"
NO_MEAN_OF_CATEGORIES = (
    "and has no one fitted mean to check. Fit a binomial model of one category, "
    'as in I(y == "good"), and evaluate that.'
)


@dataclass(frozen=True)
class ModelKind:
    name: JobKind
    applies: Callable[["Fit"], bool]
    forms: Callable[[], Forms]  # It imports `releases.py`, which loads NumPy. A fit's command does without.
    check: Callable[["Fit"], None] = lambda fit: None  # Refuses the formulas and options that the model cannot take.
    check_own_options: Callable[["Fit"], None] = lambda fit: None  # Any fit gets this, so that no other takes them.
    revision: int = POOL_REVISION  # The first revision of the protocol that has it.
    without_mean: str = ""  # If a row has no one fitted mean, what `evaluate` says after "Job ID".
    compares_by_aic: bool = False  # Whether its deviance has an origin of its own, unlike its AIC.


def require_one_block(fit: "Fit", model: str) -> None:
    require(fit.method is Method.SMR_EXACT, f"{model} needs --method smr-exact.")
    require(
        (fit.partition, fit.blocks, fit.by) == (FitSettings.partition, FitSettings.blocks, ()),
        f"{model} takes each site as one block. Leave out --partition, --blocks and --by.",
    )
