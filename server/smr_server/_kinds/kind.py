"""What a kind of job is made of, at the aggregator and for the analyst.

Each kind ends the module of its result with a `KIND`. Reading a result must not wait for NumPy, so the rounds and the
report are given as functions that import them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result

if TYPE_CHECKING:
    from smr_server._rounds.dialogue import Dialogue, Parties
    from smr_server._rounds.transcript import Transcript

_Task = TypeVar("_Task", bound=Task)
_Result = TypeVar("_Result", bound=Result)
_Fitted = TypeVar("_Fitted", bound=ModelFit)
Rounds: TypeAlias = "Callable[[_Task, Parties], Dialogue[_Result]]"
Page: TypeAlias = "Callable[[_Task, _Result, Transcript], str]"


@dataclass(frozen=True)
class Kind:
    result: type[Result]
    rounds: "Rounds[Task, Result]"
    report: "Page[Task, Result]"


def job_kind(
    task_type: type[_Task],
    result_type: type[_Result],
    rounds: "Callable[[], Rounds[_Task, _Result]]",
    report: "Callable[[], Page[_Task, _Result]] | None" = None,
) -> Kind:
    """mypy checks here that the rounds and the report are those of this task and this result."""

    def run(task: Task, parties: "Parties") -> "Dialogue[Result]":
        assert isinstance(task, task_type)
        return rounds()(task, parties)

    def page(task: Task, result: Result, transcript: "Transcript") -> str:
        if not (report and isinstance(task, task_type) and isinstance(result, result_type)):
            raise SmrError("job", f"Job {result.job} has no report. Name a fit; `smr-server jobs` lists them.")
        return report()(task, result, transcript)

    return Kind(result_type, run, page)


def _plain_report() -> "Page[Fit, ModelFit]":
    from smr_server._pages.report import model_report

    return lambda _, result, transcript: model_report(result, transcript)


def model_kind(
    result_type: type[_Fitted],
    rounds: "Callable[[], Rounds[Fit, _Fitted]]",
    report: "Callable[[], Page[Fit, _Fitted]]" = _plain_report,
) -> Kind:
    return job_kind(Fit, result_type, rounds, report)
