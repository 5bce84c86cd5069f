"""Jobs on the wire."""

from dataclasses import dataclass
from functools import lru_cache

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.generated import job_pb2 as pb
from smr_common.limits import require_within
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job, Task
from smr_common.protocol.job_kinds import part_of
from smr_common.protocol.wire.envelopes import Envelope, payload_hash, seal, unseal
from smr_common.protocol.wire.tasks import decode_fields, encode_fields

_MODEL = "fit"  # Every model travels in this field of `Job.task`. Any other field is named for its kind.
_WITHOUT_TASK = "columns"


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
    kind: type[Task] = Fit if name == _MODEL else part_of(name or _WITHOUT_TASK, "task").TASK
    return decode_fields(kind, getattr(message, name)) if name else kind()
