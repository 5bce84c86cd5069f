"""What the result of any kind of job can do."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

from smr_common.errors import SmrError
from smr_common.protocol.job import Task
from smr_common.protocol.job_kinds import part_of
from smr_common.runtime.documents import from_json, to_json


@dataclass(frozen=True, kw_only=True)
class Result(ABC):
    """Its fields, as JSON, are what the aggregator signs."""

    job: str

    @abstractmethod
    def text(self) -> str: ...

    def printed(self) -> Any:
        """Return what `--json` prints."""
        return to_json(self)

    def records(self) -> list[dict[str, Any]]:
        """Return the rows that `--csv` writes, all with the same keys."""
        raise SmrError("options", f"Job {self.job} has no table for --csv. Use --json.")

    def cautions(self) -> tuple[str, ...]:
        """Return the warnings that go beside the text."""
        return ()

    def with_warnings(self, *texts: str) -> Self:
        """Put these first. A result without warnings, such as the moments before a fit, stays as it is."""
        changes: dict[str, Any] = {"warnings": (*texts, *self.cautions())}
        return replace(self, **changes) if texts and "warnings" in vars(self) else self

    def with_remarks(self, task: Task) -> Self:
        """Add what the analyst's end reads from the signed job itself. It is no part of the aggregator's result."""
        return self

    def check(self, task: Task) -> None:
        """Raise `SmrError` if the result must not be taken as an answer to the task."""
        return


def read_result(task: Task, text: str) -> Result:
    kind: type[Result] = part_of(task.kind, "result").RESULT
    return from_json(kind, json.loads(text)).with_remarks(task)
