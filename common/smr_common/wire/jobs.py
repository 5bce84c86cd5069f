"""Jobs on the wire."""

from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.choices import FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Logical, Number, Text
from smr_common.generated import job_pb2 as pb
from smr_common.job import Fit, Job
from smr_common.limits import require_within
from smr_common.wire.envelopes import EnumCodec, Envelope, payload_hash, rejected, seal, unseal

_FUNCTION = EnumCodec(Function, pb.Function)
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
        response=_encode(formula.response),
        variables=map(_encode, formula.variables),
        terms=[pb.Term(variables=term) for term in formula.terms],
        intercept=formula.intercept,
        offsets=map(_encode, formula.offsets),
        weights=_encode(fit.weights) if fit.weights else None,
        where=_encode(fit.where) if fit.where else None,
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
            response=_decode(message.response),
            variables=tuple(map(_decode, message.variables)),
            terms=tuple(tuple(term.variables) for term in message.terms),
            intercept=message.intercept,
            offsets=tuple(map(_decode, message.offsets)),
        ),
        weights=_decode(message.weights) if message.HasField("weights") else None,
        where=_decode(message.where) if message.HasField("where") else None,
        family=_FAMILY.decode(message.family),
        link=_LINK.decode(message.link),
        method=_METHOD.decode(message.method),
        partition=_PARTITION.decode(message.partition),
        robust=_ROBUST.decode(message.robust),
        by=tuple(message.by),
        **{name: getattr(message, name) for name in _SCALARS},
    )


def _encode(expr: Expr) -> pb.Expression:
    return pb.Expression(nodes=_postfix(expr))


def _postfix(expr: Expr) -> list[pb.Node]:
    match expr:
        case Column(name):
            return [pb.Node(column=name)]
        case Number(value):
            return [pb.Node(number=value)]
        case Text(value):
            return [pb.Node(text=value)]
        case Logical(value):
            return [pb.Node(logical=value)]
    call = pb.Call(function=_FUNCTION.encode(expr.function), argument_names=expr.names)
    return [*(node for argument in expr.arguments for node in _postfix(argument)), pb.Node(call=call)]


def _decode(message: pb.Expression) -> Expr:
    stack: list[tuple[Expr, int]] = []  # Each with its depth.
    for node in message.nodes:
        kind = node.WhichOneof("value")
        if kind is None or len(node.call.argument_names) > len(stack):
            raise rejected("a malformed expression")
        if kind != "call":
            leaf = {"column": Column, "number": Number, "text": Text, "logical": Logical}[kind]
            stack.append((leaf(getattr(node, kind)), 1))
            continue
        names = tuple(node.call.argument_names)
        arguments = [stack.pop() for _ in names][::-1]
        depth = 1 + max((depth for _, depth in arguments), default=0)
        require_within("formula_depth", depth)
        function = _FUNCTION.decode(node.call.function)
        stack.append((Call(function, tuple(expr for expr, _ in arguments), names), depth))
    if len(stack) != 1:
        raise rejected("a malformed expression")
    return stack[0][0]
