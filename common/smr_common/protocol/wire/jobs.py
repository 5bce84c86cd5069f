"""Jobs on the wire."""

from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.choices import FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.formula.tree import Formula
from smr_common.generated import expression_pb2
from smr_common.generated import job_pb2 as pb
from smr_common.limits import require_within
from smr_common.protocol.job import Fit, Job
from smr_common.protocol.wire.envelopes import EnumCodec, Envelope, payload_hash, seal, unseal
from smr_common.protocol.wire.expressions import decode_expression, encode_expression

_FAMILY = EnumCodec(FamilyName, pb.Family)
_LINK = EnumCodec(LinkName, pb.Link)
_METHOD = EnumCodec(Method, pb.Method)
_PARTITION = EnumCodec(PartitionName, pb.Partition)
_ROBUST = EnumCodec(Robust, pb.Robust)
_SCALARS = ("theta", "blocks", "splits", "rounds", "seed", "level", "min_block_rows")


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
    if job.fit:
        message.fit.CopyFrom(_encode_fit(job.fit))
    require_within("job_bytes", message.ByteSize())
    envelope = seal(message, key)
    return SignedJob(job_id(envelope), job, envelope)


def open_job(envelope: Envelope) -> SignedJob:
    require_within("job_bytes", len(envelope.payload))
    message = unseal(envelope, pb.Job, envelope.signer)
    fit = _decode_fit(message.fit) if message.HasField("fit") else None
    job = Job(message.nonce, message.analyst, tuple(message.sites), message.timeout_seconds, fit)
    return SignedJob(job_id(envelope), job, envelope)


def _encode_fit(fit: Fit) -> pb.Fit:
    formula = fit.formula
    return pb.Fit(
        response=encode_expression(formula.response),
        variables=map(encode_expression, formula.variables),
        terms=[expression_pb2.Term(variables=term) for term in formula.terms],
        intercept=formula.intercept,
        offsets=map(encode_expression, formula.offsets),
        weights=encode_expression(fit.weights) if fit.weights else None,
        where=encode_expression(fit.where) if fit.where else None,
        family=_FAMILY.encode(fit.family),
        link=_LINK.encode(fit.link),
        method=_METHOD.encode(fit.method),
        partition=_PARTITION.encode(fit.partition),
        robust=_ROBUST.encode(fit.robust),
        by=fit.by,
        **{name: getattr(fit, name) for name in _SCALARS},
    )


def _decode_fit(message: pb.Fit) -> Fit:
    return Fit(
        formula=Formula(
            response=decode_expression(message.response),
            variables=tuple(map(decode_expression, message.variables)),
            terms=tuple(tuple(term.variables) for term in message.terms),
            intercept=message.intercept,
            offsets=tuple(map(decode_expression, message.offsets)),
        ),
        weights=decode_expression(message.weights) if message.HasField("weights") else None,
        where=decode_expression(message.where) if message.HasField("where") else None,
        family=_FAMILY.decode(message.family),
        link=_LINK.decode(message.link),
        method=_METHOD.decode(message.method),
        partition=_PARTITION.decode(message.partition),
        robust=_ROBUST.decode(message.robust),
        by=tuple(message.by),
        **{name: getattr(message, name) for name in _SCALARS},
    )
