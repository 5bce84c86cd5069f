"""The gate keeps the accounts, so it fills the answer in."""

from smr_client.disclosure.releases import BalanceRelease, Release
from smr_client.work.base import Work
from smr_client.work.step import Step
from smr_common.kinds.budget.task import ShowBudget


class BudgetWork(Work[ShowBudget]):
    counts_people = True  # No row is behind the answer.

    def describe(self, step: Step) -> Release:
        return BalanceRelease()
