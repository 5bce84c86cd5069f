"""What a kind of job does at a site. It proposes releases; only the gate lets them out."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

from smr_client.disclosure.releases import Release
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Planned
from smr_common.refusals import Code, Refusal

TaskT = TypeVar("TaskT", bound=Task, covariant=True)


def bad_request(detail: str) -> Refusal:
    return Refusal(Code.BAD_REQUEST, detail=detail)


class Work(ABC, Generic[TaskT]):
    """The work on one job. After a restart a new one is asked the open question, so it must be able to redo all."""

    counts_people = False  # Whether its evidence heeds `Piece.units`. If not, a site with `unit` refuses the kind.

    def __init__(self, task: TaskT, site: str, table: Table, memory: str | None) -> None:
        self.task, self.site, self.table = task, site, table
        self.memory = memory  # Stored with each release, and handed back after a restart.

    @abstractmethod
    def describe(self, step: Step) -> Release:
        """Answer step 0."""

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        """Return later releases that can be worked out ahead, so that a refusal comes before any count."""
        return ()

    def answer(self, question: Planned, step: Step) -> Release:
        """Answer a later step. The aggregator is not trusted: check the question's subject and shapes."""
        raise bad_request("This kind of job has only one step.")
