"""A site's column names and kinds."""

from smr_client.disclosure.releases import CatalogueRelease, Release
from smr_client.work.base import Work
from smr_client.work.step import Step
from smr_common.formula.columns import ColumnKind
from smr_common.kinds.columns.task import ListColumns


class ColumnsWork(Work[ListColumns]):
    counts_people = True  # No row is behind the answer.

    def describe(self, step: Step) -> Release:
        kinds = {name: self.table.kind(name) for name in self.table.names()}
        texts = [name for name, kind in kinds.items() if kind is ColumnKind.TEXT and self.task.yes_no]
        declared = {name: self.table.declared(name)[0] for name in kinds}
        return CatalogueRelease(kinds, frozenset(filter(self.table.is_yes_no, texts)), declared)
