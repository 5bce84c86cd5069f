"""At the analyst: the task that evaluates a finished fit."""

from dataclasses import replace

from smr_common.choices import FamilyName
from smr_common.errors import SmrError
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit, read_filter
from smr_common.runtime.documents import to_json
from smr_kinds.evaluate.task import EvaluateModel
from smr_server._results.model_fit import ModelFit


def evaluation_of(fit: Fit, result: ModelFit, where: str | None = None) -> EvaluateModel:
    """`where` takes the place of the fit's own filter. An aliased term counts for nothing, as in `predict`."""
    if fit.family is FamilyName.COX:
        raise SmrError(
            "job",
            f"Job {result.job} is a Cox model. It has no fitted mean, so there is no AUC, Brier score or residual to "
            "give. Compare groups with `smr-server survival`, or fit a binomial model of the event by a fixed time.",
        )
    grouping = (expr for expr in (*fit.formula.groups, fit.cluster) if expr is not None and where is None)
    mean_only = Fit(
        replace(fit.formula, groups=()),
        family=fit.family,
        link=fit.link,
        theta=result.theta or 0.0,
        weights=fit.weights,
        where=fit.where if where is None else read_filter(where),
        complete=tuple(dict.fromkeys(name for expr in grouping for name in columns_of(expr))),  # As in the fit's rows.
        min_block_rows=fit.min_block_rows,
    )
    return EvaluateModel(
        fit=mean_only,
        coefficients=tuple(value or 0.0 for value in to_json([row.estimate for row in result.coefficients])),
        response_levels=result.response_levels,
        levels=tuple(result.levels.get(spell(variable), ()) for variable in fit.formula.variables),
        fit_job=result.job,
        fit_sites=tuple(name for party in result.sites for name in party.members or (party.name,)),
        mixed=bool(fit.formula.groups),
    )
