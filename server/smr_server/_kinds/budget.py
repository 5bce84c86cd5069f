"""What is left of each site's privacy budget. It takes one exchange."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from smr_common.kinds.budget.task import ShowBudget
from smr_common.runtime.display import table
from smr_common.runtime.documents import to_json
from smr_server._kinds.kind import job_kind
from smr_server._results.result import Result

if TYPE_CHECKING:
    from smr_server._rounds.dialogue import Dialogue, Parties


@dataclass(frozen=True)
class SiteBudget:
    """All but the name are None at a site without a budget."""

    name: str
    epsilon: float | None = None
    delta: float | None = None
    spent: float | None = None
    left: float | None = None


@dataclass(frozen=True, kw_only=True)
class Budgets(Result):
    sites: tuple[SiteBudget, ...]

    def printed(self) -> Any:
        return to_json(self.sites)

    def text(self) -> str:
        rows = [["Site", "Budget's epsilon", "Delta", "Spent", "Left"]]
        for site in self.sites:
            figures = (site.epsilon, site.delta, site.spent, site.left)
            rows.append([site.name, *([f"{each:g}" for each in figures] if site.epsilon else ["none", "", "", ""])])
        note = (
            "Left is the largest --epsilon for one more job. Epsilons do not simply add: several small jobs cost less."
        )
        return f"{table(rows, '<>>>>')}\n\n{note}"


def _run(task: ShowBudget, parties: "Parties") -> "Dialogue[Budgets]":
    from smr_common.protocol.messages import Describe, Sums  # It loads NumPy.

    answers = yield from parties.require(Describe(), Sums)
    figures = {site: sums.arrays[0].tolist() for site, sums in answers.items()}
    sites = tuple(SiteBudget(site, *own) if own[0] else SiteBudget(site) for site, own in figures.items())
    return Budgets(job=parties.job, sites=sites)


KIND = job_kind(ShowBudget, Budgets, lambda: _run)
