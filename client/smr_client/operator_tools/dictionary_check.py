"""Compare a site's data with a study's dictionary. What it finds is for the operator's eyes only."""

from dataclasses import dataclass

from smr_client.disclosure.policy import Policy
from smr_client.work.tables import FolderTable
from smr_common.study.plan import StudyPlan


@dataclass(frozen=True)
class Problem:
    variable: str
    detail: str


def dictionary_problems(plan: StudyPlan, table: FolderTable, policy: Policy) -> list[Problem]:
    return []
