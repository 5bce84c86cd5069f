"""Choose a task from what the sites have, or from a finished fit."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind, column_key
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column, Expr
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns, read_variables
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.models import model_of
from smr_common.kinds.private_describe.task import DescribeOptions, PrivateDescribe
from smr_common.option_fields import Names, converted
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import read_filter
from smr_common.protocol.job import Task
from smr_common.runtime.documents import to_json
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


def evaluation_of(fit: Fit, result: ModelFit, where: str | Expr | None = None) -> EvaluateModel:
    """`where` takes the place of the fit's own filter. An aliased term counts for nothing, as in `predict`."""
    if reason := model_of(fit).without_mean:
        raise SmrError("job", f"Job {result.job} {reason}")
    grouping = (expr for expr in (*fit.formula.groups, fit.cluster) if expr is not None and where is None)
    mean_only = Fit(
        replace(fit.formula, groups=()),
        family=fit.family,
        link=fit.link,
        theta=result.theta or 0.0,
        weights=fit.weights,
        where=read_filter(where) if isinstance(where, str) else where or fit.where,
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
