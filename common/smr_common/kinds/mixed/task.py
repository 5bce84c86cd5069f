"""The formulas and options that a model with a random intercept takes."""

from typing import TYPE_CHECKING

from smr_common.choices import FamilyName, JobKind, LinkName, Robust
from smr_common.kinds.model_kind import Forms, ModelKind, require_one_block
from smr_common.protocol.job import require

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit

_MOST_NODES = 100
_LINKS = {
    FamilyName.GAUSSIAN: (LinkName.IDENTITY,),
    FamilyName.BINOMIAL: (LinkName.LOGIT, LinkName.PROBIT, LinkName.CLOGLOG, LinkName.LOGLOG),
    FamilyName.POISSON: (LinkName.LOG,),
}


def _check(fit: "Fit") -> None:
    require(len(fit.formula.groups) == 1, "Crossed and nested random effects are not supported. Give one (1 | g).")
    require(
        fit.family in _LINKS,
        f"A random intercept needs --family {', '.join(_LINKS)}. With {fit.family}, use --cluster.",
    )
    links = _LINKS[fit.family]
    require(fit.link in links, f"With a random intercept, the {fit.family} family takes {', '.join(links)}.")
    require(
        fit.cluster is None and fit.robust is Robust.NONE,
        "A model with a random intercept has no sandwich. Leave out either it, or --cluster and --robust.",
    )
    require_one_block(fit, "A mixed model")
    require(fit.rounds != 1, "A mixed model takes at least two rounds. Raise --rounds.")
    require(0 <= fit.quadrature <= _MOST_NODES, f"--quadrature must be from 1 to {_MOST_NODES}.")


def _check_own_options(fit: "Fit") -> None:
    require(
        fit.integrates or not fit.quadrature,
        "--quadrature needs a random intercept, in a binomial or Poisson model. A linear one is exact without.",
    )
    require(
        not fit.reml or (fit.formula.groups and fit.family is FamilyName.GAUSSIAN),
        "--reml needs a linear mixed model: the gaussian family, with a term such as (1 | g). Leave it out.",
    )


def _forms() -> Forms:
    from smr_common.kinds.mixed.releases import form

    return form


MODEL = ModelKind(
    JobKind.MIXED, lambda fit: bool(fit.formula.groups), _forms, _check, _check_own_options, compares_by_aic=True
)
