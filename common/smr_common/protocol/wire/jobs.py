"""Jobs on the wire."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.choices import JobKind
from smr_common.generated import job_pb2 as pb
from smr_common.generated.service_pb2 import JobState
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.limits import require_within
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job, Task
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
    message = pb.Job(nonce=job.nonce, analyst=job.analyst, sites=job.sites, timeout_seconds=job.timeout)
    message.check_texts = job.check_texts
    if job.task.kind != _WITHOUT_TASK or job.task.revision > 1:
        encode_fields(job.task, getattr(message, _MODEL if isinstance(job.task, Fit) else job.task.kind))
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
    sites, timeout = tuple(message.sites), message.timeout_seconds
    return Job(message.nonce, message.analyst, sites, timeout, _task(message), message.check_texts)


def _task(message: pb.Job) -> Task:
    name = message.WhichOneof("task")
    return decode_fields(_TASKS[name], getattr(message, name)) if name else ListColumns()


def state_name(state: JobState.ValueType) -> str:
    return JobState.Name(state).removeprefix("JOB_STATE_").lower()
