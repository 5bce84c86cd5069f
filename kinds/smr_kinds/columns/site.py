"""A site's column names and kinds."""

from smr_client.disclosure.releases import CatalogueRelease, Release
from smr_client.pipeline.party import Step
from smr_client.pipeline.work import Work
from smr_kinds.columns.task import ListColumns


class ColumnsWork(Work[ListColumns]):
    def describe(self, step: Step) -> Release:
        return CatalogueRelease({name: self.table.kind(name) for name in self.table.names()})


WORK = ColumnsWork
