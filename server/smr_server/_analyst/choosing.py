"""Choose a task from what the sites have, or from a finished fit."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import ceil, nan

from smr_common.formula.columns import ColumnKind, column_key
from smr_common.formula.tree import Column, Expr
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns, read_variables
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.margins.task import Margins, no_factor, require_margins
from smr_common.kinds.private_describe.task import DescribeOptions, PrivateDescribe
from smr_common.option_fields import Names, converted
from smr_common.protocol.figures import FittedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import read_filter
from smr_common.protocol.job import Task
from smr_common.runtime.documents import to_json
from smr_server._analyst.figures import figures_of
from smr_server._kinds.columns import SiteColumns
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result


def choose(
    columns: str | Iterable[str] | None,
    options: DescribeOptions,
    run: Callable[[Task], Result],
    warn: Callable[[str], None],
) -> DescribeColumns | PrivateDescribe:
    """With None, take the columns that every site permits. A site would refuse a job that names any other."""
    if columns is not None:
        return options.task(read_variables(converted(columns, Names, "columns")))
    listing, by = run(ListColumns()), options.by
    assert isinstance(listing, SiteColumns)
    shared, others = [], []
    for column in listing.overview():
        kinds = set(column.kinds.values())
        if None in kinds or kinds == {ColumnKind.EMPTY}:
            others.append(column.name)
        elif not (isinstance(by, Column) and column_key(by.name) == column_key(column.name)):
            shared.append(Column(column.name))
    if others:
        warn(f"Left out, since they are empty or not at every site: {', '.join(others)}. Name one to describe it.")
    return options.task(tuple(shared))


def evaluation_of(
    fit: Fit, result: ModelFit, where: str | Expr | None = None, sites: Iterable[str] = ()
) -> EvaluateModel:
    """`where` takes the place of the fit's own filter. An aliased term counts for nothing, as in `predict`."""
    model = FittedModel(fit, figures_of(fit, result))
    task = model.evaluation(result.site_names, read_filter(where) if isinstance(where, str) else where)
    return task.on_new_rows() if {*sites} - {*result.site_names, *(party.name for party in result.sites)} else task


def margins_of(fit: Fit, result: ModelFit, factor: str, where: str | None = None, figures: bytes = b"") -> Margins:
    """`figures` are the fit's, as the aggregator signed them."""
    require_margins(fit)
    result.check(fit)
    task = FittedModel(fit, figures_of(fit, result)).margins(result.site_names, read_filter(where or ""), factor)
    return with_covariance(replace(task, figures=figures), result)


def with_covariance(task: Margins, result: ModelFit) -> Margins:
    if not task.levels[task.variable]:
        raise no_factor(task.factor)
    known = [to_json(row.estimate) is not None for row in result.coefficients]
    lower = ((i, j, value) for i, row in enumerate(result.covariance) for j, value in enumerate(row[: i + 1]))
    covariance = tuple((nan if value is None else value) if known[i] and known[j] else 0.0 for i, j, value in lower)
    return replace(task, covariance=covariance, df=ceil(result.df_of(range(len(known))) or 0))
