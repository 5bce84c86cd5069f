"""Take from a result what later jobs need of it."""

from math import isnan

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.spelling import spell
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.models import model_of
from smr_common.protocol.applied_model import has_one_score
from smr_common.protocol.figures import Figures
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.runtime.documents import to_json
from smr_server._kinds.describe.result import Described
from smr_server._kinds.moments import PooledMoments
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result


def figures_of(task: Task, result: Result) -> Figures:
    """Raise `SmrError` if no job can build on this one."""
    match task, result:
        case Fit() as fit, ModelFit() as model:
            if not has_one_score(fit):
                raise SmrError("job", f"Job {model.job} {model_of(fit).without_mean}")
            estimates = tuple(value or 0.0 for value in to_json([row.estimate for row in model.coefficients]))
            levels = tuple(model.levels.get(spell(variable), ()) for variable in fit.formula.variables)
            return Figures(model.job, (estimates,), levels, model.response_levels, model.theta or 0.0)
        case _, PooledMoments(variables=variables):
            return Figures(result.job, tuple((each.powers.centre, *each.powers.sums) for each in variables))
        case DescribeColumns(by=None) as table, Described() as described:
            return Figures(result.job, _quantiles(table, described))
    raise SmrError("job", f"Job {result.job} has no figures for another job to use.")


def _quantiles(task: DescribeColumns, result: Described) -> tuple[tuple[float, ...], ...]:
    """A knot need not be exact, so an estimate serves even where `describe` would withhold it."""
    found = []
    for variable, column in zip(task.variables, result.columns, strict=True):
        known = (column.groups[0].partial or column.groups[0]).quantiles or {}
        told = tuple(value for p in task.quantiles if (value := known.get(repr(p))) is not None)
        if column.kind is not ColumnKind.NUMBER or len(told) < len(task.quantiles) or any(map(isnan, told)):
            raise SmrError(
                "formula",
                f"The sites gave no quantiles of `{spell(variable)}`, which a spline needs to be a number with "
                "many values. If it is one, give `knots` and `Boundary.knots`.",
            )
        found.append(told)
    return tuple(found)
