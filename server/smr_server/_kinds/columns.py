"""The columns that each site permits, with their kinds, side by side. It takes one exchange."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from smr_common.formula.columns import ColumnKind, column_key, matching_columns
from smr_common.kinds.columns.task import ListColumns
from smr_common.protocol.job import Task
from smr_common.runtime.display import table
from smr_common.runtime.documents import only_when_set, to_json
from smr_server._kinds.kind import job_kind
from smr_server._results.result import Result

if TYPE_CHECKING:
    from smr_common.protocol.messages import Catalogue
    from smr_server._rounds.dialogue import Dialogue, Parties

_TEXT_AND_BOOLEAN = {ColumnKind.TEXT, ColumnKind.BOOLEAN}


@dataclass(frozen=True)
class ColumnOverview:
    name: str
    kinds: dict[str, ColumnKind | None]  # By site; None where it lacks the column or does not permit it.
    disagree: bool


@dataclass(frozen=True, kw_only=True)
class SiteColumns(Result):
    columns: dict[str, dict[str, ColumnKind]]  # By site.
    yes_no: dict[str, tuple[str, ...]] | None = only_when_set()  # By site, text that is all true or false.

    def overview(self) -> list[ColumnOverview]:
        twins = {column_key(name) for kinds in self.columns.values() for name in _with_twins(kinds)}
        found: dict[str, tuple[str, dict[str, ColumnKind | None]]] = {}
        for site, kinds in self.columns.items():
            for name, kind in kinds.items():
                key = name if column_key(name) in twins else column_key(name)
                found.setdefault(key, (name, dict.fromkeys(self.columns)))[1][site] = kind
        return [ColumnOverview(name, kinds, self._disagree(name, kinds)) for name, kinds in found.values()]

    def _disagree(self, name: str, kinds: dict[str, ColumnKind | None]) -> bool:
        """As a fit has it: booleans go with numbers, and with text that says yes or no. If in doubt, no."""
        found = _present(kinds)
        if found == _TEXT_AND_BOOLEAN:
            return self.yes_no is not None and not all(
                matching_columns(name, self.yes_no[site]) for site, kind in kinds.items() if kind is ColumnKind.TEXT
            )
        return len(found) > 1 and found != {ColumnKind.NUMBER, ColumnKind.BOOLEAN}

    def has_text_beside_booleans(self) -> bool:
        return any(_present(column.kinds) == _TEXT_AND_BOOLEAN for column in self.overview())

    def printed(self) -> Any:
        return to_json(self.overview())

    def text(self) -> str:
        rows = [["Column", *self.columns, ""]]
        for column in self.overview():
            kinds = list(column.kinds.values())
            note = "kinds disagree" if column.disagree else "not at every site" if None in kinds else ""
            if self.yes_no is None and _present(column.kinds) == _TEXT_AND_BOOLEAN:
                note = "the text must be yes or no"
            rows.append([column.name, *(kind or "-" for kind in kinds), note])
        return table(rows)


def _present(kinds: dict[str, ColumnKind | None]) -> set[ColumnKind | None]:
    return set(kinds.values()) - {None, ColumnKind.EMPTY, ColumnKind.UNDECLARED}


def _with_twins(names: Iterable[str]) -> list[str]:
    """Return names that only case or spacing tells from an earlier one."""
    first: dict[str, str] = {}
    return [name for name in names if first.setdefault(column_key(name), name) != name]


def _run(task: ListColumns, parties: "Parties") -> "Dialogue[SiteColumns]":
    from smr_common.protocol.messages import Catalogue, Describe  # It loads NumPy.

    catalogues = yield from parties.require(Describe(), Catalogue)
    return side_by_side(parties.job, task, catalogues)


def side_by_side(job: str, task: Task, catalogues: Mapping[str, "Catalogue"]) -> SiteColumns:
    yes_no = {site: answer.yes_no for site, answer in catalogues.items()} if task == ListColumns(yes_no=True) else None
    return SiteColumns(job=job, columns={site: answer.kinds for site, answer in catalogues.items()}, yes_no=yes_no)


KIND = job_kind(ListColumns, SiteColumns, lambda: _run)
