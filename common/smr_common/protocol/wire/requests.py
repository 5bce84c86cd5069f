"""Requests on the wire."""

from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.generated import request_pb2 as pb
from smr_common.limits import require_within
from smr_common.protocol.messages import Describe, Plan, Question, Represent, Total
from smr_common.protocol.wire.envelopes import Envelope, payload_hash, rejected, seal, unseal


@dataclass(frozen=True)
class SignedRequest:
    """A request that the aggregator signed. The job inside has its own signature, still to be checked."""

    job: Envelope
    step: int
    question: Question
    envelope: Envelope

    @property
    def hash(self) -> bytes:
        return payload_hash(self.envelope)


def sign_request(job: Envelope, step: int, question: Question, key: Ed25519PrivateKey) -> SignedRequest:
    message = pb.Request(job=job, step=step)
    if isinstance(question, Describe):
        message.describe.SetInParent()
    else:
        body = message.represent if isinstance(question, Represent) else message.total
        body.plan.response.labels.extend(question.plan.response)
        body.plan.variables.extend(pb.Levels(labels=levels) for levels in question.plan.variables)
        body.plan.min_block_rows = question.plan.min_block_rows
        body.beta.extend([] if question.beta is None else question.beta.tolist())
        if isinstance(question, Represent):
            message.represent.round = question.round
    return SignedRequest(job, step, question, seal(message, key))


def open_request(envelope: Envelope, aggregator: bytes) -> SignedRequest:
    message = unseal(envelope, pb.Request, aggregator)
    return SignedRequest(message.job, message.step, _question(message), envelope)


def _question(message: pb.Request) -> Question:
    kind = message.WhichOneof("question")
    if kind is None:
        raise rejected("a request without a question")
    if kind == "describe":
        return Describe()
    body = message.represent if kind == "represent" else message.total
    variables = tuple(tuple(levels.labels) for levels in body.plan.variables)
    require_within("levels", max(map(len, variables), default=0))
    plan = Plan(tuple(body.plan.response.labels), variables, body.plan.min_block_rows)
    beta = np.array(body.beta, dtype=np.float64)
    if not np.isfinite(beta).all():
        raise rejected("a non-finite coefficient")
    if kind == "total":
        return Total(plan, beta)
    return Represent(plan, message.represent.round, beta if len(beta) else None)
