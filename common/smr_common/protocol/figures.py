"""What a later job takes from an earlier one's result: a model's coefficients, power sums or quantiles. No I/O."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from smr_common.formula.layout import Levels
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Expr
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.margins.task import Margins, place_of_factor
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.fit import Fit, both
from smr_common.protocol.resolution import FitRows
from smr_common.statistics.moments import PowerSums


@dataclass(frozen=True)
class Figures:
    """`numbers` has a model's coefficients, with 0 for an aliased one. Otherwise it has a list for each variable."""

    job: str
    numbers: tuple[tuple[float, ...], ...]
    levels: tuple[Levels, ...] = ()
    response_levels: Levels = ()
    theta: float = 0.0


def mean_model(fit: Fit, theta: float, where: Expr | None) -> Fit:
    """Return the plainest model with the fit's predictions, on its complete rows or on those that meet `where`."""
    grouping = (expr for expr in (*fit.formula.groups, fit.cluster) if expr is not None and where is None)
    return Fit(
        replace(fit.formula, groups=()),
        family=fit.family,
        link=fit.link,
        theta=theta,
        weights=fit.weights,
        where=where or fit.where,
        complete=tuple(dict.fromkeys(name for expr in grouping for name in columns_of(expr))),
        min_block_rows=fit.min_block_rows,
    )


class FittedModel(NamedTuple):
    fit: Fit
    figures: Figures

    def mean(self) -> Expr:
        """Return what fitted() stands for."""
        from smr_common.formula.linear_predictor import fitted_mean  # It loads NumPy.

        return fitted_mean(self.fit.formula, self.figures.levels, self.figures.numbers[0], self.fit.link)

    def evaluation(self, sites: Sequence[str], where: Expr | None) -> EvaluateModel:
        """`sites` are the fit's, and `where` takes the place of its filter."""
        task = EvaluateModel(**self._applied(sites, where))
        return task.on_new_rows() if where else task

    def margins(self, sites: Sequence[str], where: Expr | None, factor: str) -> Margins:
        """`where` chooses among the fit's rows."""
        variable = place_of_factor(self.fit, factor)
        where = where and both(mean_model(self.fit, self.figures.theta, None).where, where)
        return Margins(**self._applied(sites, where), variable=variable, level=self.fit.level)

    def _applied(self, sites: Sequence[str], where: Expr | None) -> dict[str, Any]:
        fit, figures = self
        return {
            "fit": mean_model(fit, figures.theta, where),
            "coefficients": figures.numbers[0],
            "response_levels": figures.response_levels,
            "levels": figures.levels,
            "fit_job": figures.job,
            "fit_sites": tuple(sites),
            "mixed": bool(fit.formula.groups),
        }


class JobSources(ABC):
    """Takes a formula's constants from the jobs that fetch them."""

    @abstractmethod
    def figures(self, task: Moments | DescribeColumns) -> Figures: ...

    def moments(self, degrees: Mapping[Expr, int], rows: FitRows) -> Sequence[PowerSums]:
        found = self.figures(Moments(tuple(degrees), tuple(degrees.values()), *rows))
        return [PowerSums(centre, tuple(sums)) for centre, *sums in found.numbers]

    def quantiles(
        self, variables: Sequence[Expr], where: Expr | None, probabilities: Sequence[float]
    ) -> Sequence[Mapping[float, float]]:
        found = self.figures(DescribeColumns(tuple(variables), where=where, quantiles=tuple(probabilities)))
        return [dict(zip(probabilities, values, strict=True)) for values in found.numbers]
