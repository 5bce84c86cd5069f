"""One exchange."""

from collections.abc import Mapping

from smr_common.kinds.columns.task import ListColumns
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Catalogue, Describe
from smr_server._kinds.columns.result import SiteColumns
from smr_server._rounds.dialogue import Dialogue, Parties


def run(task: ListColumns, parties: Parties) -> Dialogue[SiteColumns]:
    catalogues = yield from parties.require(Describe(), Catalogue)
    return side_by_side(parties.job, task, catalogues)


def side_by_side(job: str, task: Task, catalogues: Mapping[str, Catalogue]) -> SiteColumns:
    yes_no = {site: answer.yes_no for site, answer in catalogues.items()} if task == ListColumns(yes_no=True) else None
    return SiteColumns(job=job, columns={site: answer.kinds for site, answer in catalogues.items()}, yes_no=yes_no)
