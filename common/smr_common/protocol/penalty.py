"""The penalty of a GLM: ridge, the lasso or the elastic net, as glmnet defines them."""

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from smr_common.choices import JobKind, Method, Robust
from smr_common.errors import SmrError
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit


@dataclass(frozen=True)
class Penalty:
    strength: float | None  # None to choose it by BIC.

    def __str__(self) -> str:
        return "bic" if self.strength is None else f"{self.strength:g}"


def read_penalty(given: float | str) -> Penalty:
    word = str(given).strip().lower()
    require(
        word != "firth",
        "Firth's penalty needs sums that no site sends. Against separation, use a small ridge: --penalty 0.001 "
        "--l1-ratio 0.",
    )
    try:
        return Penalty(None if word == "bic" else float(given) + 0.0)
    except ValueError:
        raise SmrError("options", f"--penalty takes a number such as 0.01, or bic, not {word[:60]!r}.") from None


def check_penalty(fit: "Fit") -> None:
    require(fit.penalty, "--l1-ratio needs --penalty.")
    assert fit.penalty
    require(0 <= (fit.penalty.strength or 0.0) < inf, "--penalty must be 0 or more, or bic.")
    require(0 <= (fit.l1_ratio or 0.0) <= 1, "--l1-ratio must be from 0, for ridge, to 1, for the lasso.")
    require(
        fit.kind is JobKind.GLM,
        "--penalty is for a GLM without noise or a random term. The negative binomial then needs --theta.",
    )
    require(fit.method is Method.SMR_EXACT and not fit.rounds, "--penalty needs smr-exact, without --rounds.")
    require(fit.formula.intercept and fit.formula.terms, "--penalty needs a model with an intercept and a term.")
    require(
        fit.robust is Robust.NONE and not (fit.cluster or fit.has_further_fits),
        "A penalised fit has no standard errors. Leave out --robust, --cluster, --subgroups and --by-site.",
    )
