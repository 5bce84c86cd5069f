"""One exchange."""

from smr_common.kinds.budget.task import ShowBudget
from smr_common.protocol.messages import Describe, Sums
from smr_server._kinds.budget.result import Budgets, SiteBudget
from smr_server._rounds.dialogue import Dialogue, Parties


def run(task: ShowBudget, parties: Parties) -> Dialogue[Budgets]:
    answers = yield from parties.require(Describe(), Sums)
    figures = {site: sums.arrays[0].tolist() for site, sums in answers.items()}
    sites = tuple(SiteBudget(site, *own) if own[0] else SiteBudget(site) for site, own in figures.items())
    return Budgets(job=parties.job, sites=sites)
