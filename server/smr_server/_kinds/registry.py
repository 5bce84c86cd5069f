"""The list of the kinds of job. Each is imported when it is first used, so that commands start quickly."""

import json
from typing import TYPE_CHECKING, assert_never

from smr_common.choices import JobKind
from smr_common.protocol.job import Task
from smr_common.runtime.documents import from_json
from smr_server._kinds.kind import Kind
from smr_server._results.result import Result

if TYPE_CHECKING:
    from smr_server._rounds.dialogue import Dialogue, Parties
    from smr_server._rounds.transcript import Transcript


def _kind(name: JobKind) -> Kind:
    match name:
        case JobKind.BUDGET:
            from smr_server._kinds.budget import KIND
        case JobKind.COLUMNS:
            from smr_server._kinds.columns import KIND
        case JobKind.COX:
            from smr_server._kinds.cox.result import KIND
        case JobKind.DESCRIBE:
            from smr_server._kinds.describe.result import KIND
        case JobKind.EVALUATE:
            from smr_server._kinds.evaluate.result import KIND
        case JobKind.GLM:
            from smr_server._kinds.glm.result import KIND
        case JobKind.MARGINS:
            from smr_server._kinds.margins.result import KIND
        case JobKind.MIXED:
            from smr_server._kinds.mixed.result import KIND
        case JobKind.MOMENTS:
            from smr_server._kinds.moments import KIND
        case JobKind.MULTINOMIAL:
            from smr_server._kinds.multinomial.result import KIND
        case JobKind.NEGATIVE_BINOMIAL:
            from smr_server._kinds.negative_binomial.result import KIND
        case JobKind.NOISY_GLM:
            from smr_server._kinds.noisy_glm.result import KIND
        case JobKind.ORDINAL:
            from smr_server._kinds.ordinal.result import KIND
        case JobKind.PRIVATE_DESCRIBE:
            from smr_server._kinds.private_describe.result import KIND
        case JobKind.SURVIVAL:
            from smr_server._kinds.survival.result import KIND
        case _:
            assert_never(name)
    return KIND


def start_rounds(task: Task, parties: "Parties") -> "Dialogue[Result]":
    from smr_server._rounds.advice import condition_warnings, group_advice

    with group_advice(task):
        result = yield from _kind(task.kind).rounds(task, parties)
    return result.with_warnings(*condition_warnings(task, parties.descriptions))


def read_result(task: Task, text: str) -> Result:
    return from_json(_kind(task.kind).result, json.loads(text)).with_remarks(task)


def report_of(result: Result, transcript: "Transcript") -> str:
    task = transcript.signed.job.task
    return _kind(task.kind).report(task, result, transcript)
