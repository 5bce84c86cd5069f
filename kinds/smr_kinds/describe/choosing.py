"""At the analyst: the columns to describe when none is named."""

from collections.abc import Callable, Iterable
from typing import Any

from smr_common.formula.columns import Kind, column_key
from smr_common.formula.tree import Column
from smr_common.option_fields import Names, converted, options_of, read_options
from smr_common.protocol.job import Task, require
from smr_kinds.columns.result import Columns
from smr_kinds.columns.task import ListColumns
from smr_kinds.describe.task import DescribeColumns, read_variables
from smr_kinds.private_describe.task import DescribeOptions, PrivateDescribe
from smr_server._results.result import Result


def choose(
    columns: str | Iterable[str] | None,
    options: dict[str, Any],
    run: Callable[[Task], Result],
    warn: Callable[[str], None],
) -> DescribeColumns | PrivateDescribe:
    """With None, take the columns that every site permits. A site would refuse a job that names any other."""
    noise = read_options(DescribeOptions, options)
    chosen = {name: noise.pop(name) for name in options_of(DescribeColumns) if name in noise}
    require("epsilon" in noise or not noise, "--delta, --bounds and --colluders need --epsilon.")
    table = _table(columns, chosen, run, warn)
    return PrivateDescribe(table, refines=True, **noise) if noise else table


def _table(
    columns: str | Iterable[str] | None,
    chosen: dict[str, Any],
    run: Callable[[Task], Result],
    warn: Callable[[str], None],
) -> DescribeColumns:
    if columns is not None:
        return DescribeColumns(read_variables(converted(columns, Names, "columns")), **chosen)
    listing, by = run(ListColumns()), chosen.get("by")
    assert isinstance(listing, Columns)
    shared, others = [], []
    for column in listing.overview():
        kinds = set(column.kinds.values())
        if None in kinds or kinds == {Kind.EMPTY}:
            others.append(column.name)
        elif not (isinstance(by, Column) and column_key(by.name) == column_key(column.name)):
            shared.append(Column(column.name))
    if others:
        warn(f"Left out, since they are empty or not at every site: {', '.join(others)}. Name one to describe it.")
    return DescribeColumns(tuple(shared), **chosen)
