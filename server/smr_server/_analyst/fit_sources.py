"""Run the jobs that a fit needs before it can be signed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import isnan
from typing import TypeVar

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.models import model_of
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.job import Task
from smr_common.protocol.resolution import Catalogues, FitRows
from smr_common.statistics.moments import PowerSums
from smr_server._analyst.session import Session
from smr_server._kinds.columns import SiteColumns
from smr_server._kinds.describe.result import Described
from smr_server._kinds.moments import PooledMoments
from smr_server._results.result import Result

_Result = TypeVar("_Result", bound=Result)


@dataclass
class FederationSources:
    session: Session
    sites: Sequence[str]  # None named means all.
    run: Callable[[Task], Result]  # At those sites.
    tell: Callable[[str], None]

    def columns(self) -> Catalogues:
        return self._answer(ListColumns(), SiteColumns).columns

    def revision(self) -> int:
        return self.session.common_revision(self.sites, self.session.sites())

    def moments(self, degrees: Mapping[Expr, int], rows: FitRows) -> Sequence[PowerSums]:
        result = self._answer(Moments(tuple(degrees), tuple(degrees.values()), *rows), PooledMoments)
        for caution in result.cautions():
            self.warn(caution)
        return [variable.powers for variable in result.variables]

    def quantiles(
        self, variables: Sequence[Expr], where: Expr | None, probabilities: Sequence[float]
    ) -> Sequence[Mapping[float, float]]:
        """A knot need not be exact, so an estimate serves even where `describe` would withhold it."""
        task = DescribeColumns(tuple(variables), where=where, quantiles=tuple(probabilities))
        found = []
        for variable, column in zip(variables, self._answer(task, Described).columns, strict=True):
            group = column.groups[0].partial or column.groups[0]
            told = {p: value for p in probabilities if (value := (group.quantiles or {}).get(repr(p))) is not None}
            if column.kind is not ColumnKind.NUMBER or len(told) < len(probabilities) or any(map(isnan, told.values())):
                raise SmrError(
                    "formula",
                    f"The sites gave no quantiles of `{spell(variable)}`, which a spline needs to be a number with "
                    "many values. If it is one, give `knots` and `Boundary.knots`.",
                )
            found.append(told)
        return found

    def fitted(self, job: str) -> Expr:
        from smr_common.formula.linear_predictor import fitted_mean  # It loads NumPy.

        _, signed, finished = self.session.peek(job)
        if finished is None:
            raise SmrError("job", f"Job {signed.id} has not ended. `smr-server show {signed.id} --wait` follows it.")
        try:
            fit, result = finished.model()
            result.check(fit)
        except SmrError as error:
            raise SmrError(error.code, f'fitted("{job}") needs a job with a sound fit. {error}') from None
        if model_of(fit).without_mean or fit.formula.groups:
            raise SmrError("job", f'fitted("{job}") needs a GLM: no other model has one mean for a row.')
        levels = [result.levels.get(spell(variable), ()) for variable in fit.formula.variables]
        return fitted_mean(fit.formula, levels, [row.estimate or 0.0 for row in result.coefficients], fit.link)

    def warn(self, text: str) -> None:
        self.tell(text)

    def _answer(self, task: Task, kind: type[_Result]) -> _Result:
        result = self.run(task)
        assert isinstance(result, kind)
        return result
