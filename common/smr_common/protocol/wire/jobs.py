"""Jobs on the wire."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.choices import JobKind
from smr_common.formula.signatures import require_constants
from smr_common.generated import job_pb2 as pb
from smr_common.generated.service_pb2 import JobState
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.margins.task import Margins
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.limits import require_within
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Command, Job, StudyStep, Task
from smr_common.protocol.wire.envelopes import Envelope, payload_hash, seal, unseal
from smr_common.protocol.wire.tasks import decode_fields, encode_fields

_MODEL = "fit"  # Every model travels in this field of `Job.task`. Any other field is named for its kind.
_WITHOUT_TASK = JobKind.COLUMNS
_TASKS: Mapping[str, type[Task]] = {
    _MODEL: Fit,
    JobKind.BUDGET: ShowBudget,
    JobKind.COLUMNS: ListColumns,
    JobKind.DESCRIBE: DescribeColumns,
    JobKind.EVALUATE: EvaluateModel,
    JobKind.MARGINS: Margins,
    JobKind.MOMENTS: Moments,
    JobKind.PRIVATE_DESCRIBE: PrivateDescribe,
    JobKind.SURVIVAL: Survival,
}


@dataclass(frozen=True)
class SignedJob:
    """A job whose signature is sound. Whether to trust `envelope.signer` is the holder's decision."""

    id: str
    job: Job
    envelope: Envelope


def job_id(envelope: Envelope) -> str:
    return payload_hash(envelope).hex()[:16]


def sign_job(job: Job, key: Ed25519PrivateKey) -> SignedJob:
    for expr in job.task.expressions():  # Only a command's draft may lack them.
        require_constants(expr)
    message = pb.Job(nonce=job.nonce, analyst=job.analyst, sites=job.sites, timeout_seconds=job.timeout)
    message.check_texts, message.count_filtered = job.check_texts, job.count_filtered
    if job.task.kind != _WITHOUT_TASK or job.task.revision > 1:
        _encode_task(job.task, message)
    if command := job.command:
        message.command.nonce = command.nonce
        message.command.sites.extend(command.sites)
        _encode_task(command.draft, message.command.draft)
        if command.expanded != command.draft:
            _encode_task(command.expanded, message.command.expanded)
    if step := job.study:
        message.study.study, message.study.analysis = step.study, step.analysis
        message.study.figures.extend(map(Envelope.FromString, step.figures))
        message.study.editions.extend(step.editions)
    require_within("job_bytes", message.ByteSize())
    envelope = seal(message, key)
    return SignedJob(job_id(envelope), job, envelope)


def open_job(envelope: Envelope) -> SignedJob:
    require_within("job_bytes", len(envelope.payload))
    return SignedJob(job_id(envelope), _verified_job(envelope.SerializeToString()), envelope)


@lru_cache(maxsize=16)  # Every request carries its job again.
def _verified_job(data: bytes) -> Job:
    envelope = Envelope.FromString(data)
    message = unseal(envelope, pb.Job, envelope.signer)
    heading = message.nonce, message.analyst, tuple(message.sites), message.timeout_seconds
    return Job(
        *heading, _task(message), message.check_texts, _command(message), _study_step(message), message.count_filtered
    )


def task_digest(task: Task) -> str:
    """Two tasks have the same digest only if they are the same on the wire."""
    _encode_task(task, message := pb.Job())
    return hashlib.sha256(message.SerializeToString(deterministic=True)).hexdigest()


def _study_step(message: pb.Job) -> StudyStep | None:
    step = message.study
    figures = tuple(envelope.SerializeToString() for envelope in step.figures)
    return StudyStep(step.study, step.analysis, figures, tuple(step.editions)) if message.HasField("study") else None


def _command(message: pb.Job) -> Command | None:
    if not message.HasField("command"):
        return None
    command, draft = message.command, _task(message.command.draft)
    expanded = _task(command.expanded) if command.HasField("expanded") else draft
    return Command(command.nonce, draft, expanded, tuple(command.sites))


def _encode_task(task: Task, message: pb.Job | pb.Draft) -> None:
    encode_fields(task, getattr(message, _MODEL if isinstance(task, Fit) else task.kind))


def _task(message: pb.Job | pb.Draft) -> Task:
    name = message.WhichOneof("task")
    return decode_fields(_TASKS[name], getattr(message, name)) if name else ListColumns()


def state_name(state: JobState.ValueType) -> str:
    return JobState.Name(state).removeprefix("JOB_STATE_").lower()
