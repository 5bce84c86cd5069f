"""One exchange."""

from smr_common.protocol.messages import Catalogue, Describe
from smr_kinds.columns.result import Columns
from smr_kinds.columns.task import ListColumns
from smr_server._rounds.dialogue import Dialogue, Parties

ANSWERS = {Describe: Catalogue}


def run(task: ListColumns, parties: Parties) -> Dialogue[Columns]:
    catalogues = yield from parties.require(Describe(), Catalogue)
    return Columns(job=parties.job, columns={site: answer.kinds for site, answer in catalogues.items()})
