"""Each site's columns, side by side."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from smr_common.formula.columns import Kind, column_key
from smr_common.runtime.display import table
from smr_common.runtime.documents import to_json
from smr_server._results.result import Result


@dataclass(frozen=True)
class ColumnOverview:
    name: str
    kinds: dict[str, Kind | None]  # By site; None where it lacks the column or does not permit it.
    disagree: bool


@dataclass(frozen=True, kw_only=True)
class Columns(Result):
    columns: dict[str, dict[str, Kind]]  # By site.

    def overview(self) -> list[ColumnOverview]:
        twins = {column_key(name) for kinds in self.columns.values() for name in _with_twins(kinds)}
        found: dict[str, tuple[str, dict[str, Kind | None]]] = {}
        for site, kinds in self.columns.items():
            for name, kind in kinds.items():
                key = name if column_key(name) in twins else column_key(name)
                found.setdefault(key, (name, dict.fromkeys(self.columns)))[1][site] = kind
        return [
            ColumnOverview(name, kinds, len(set(kinds.values()) - {None, Kind.EMPTY}) > 1)
            for name, kinds in found.values()
        ]

    def printed(self) -> Any:
        return to_json(self.overview())

    def text(self) -> str:
        rows = [["Column", *self.columns, ""]]
        for column in self.overview():
            kinds = list(column.kinds.values())
            note = "kinds disagree" if column.disagree else "not at every site" if None in kinds else ""
            rows.append([column.name, *(kind or "-" for kind in kinds), note])
        return table(rows)


def _with_twins(names: Iterable[str]) -> list[str]:
    """Return names that only case or spacing tells from an earlier one."""
    first: dict[str, str] = {}
    return [name for name in names if first.setdefault(column_key(name), name) != name]


RESULT = Columns
