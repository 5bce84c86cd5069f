"""Requests on the wire."""

from dataclasses import dataclass

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.generated import request_pb2 as pb
from smr_common.limits import REVISION, require_within
from smr_common.protocol.messages import Describe, Plan, Planned, Propose, Query, Question, Represent, Total
from smr_common.protocol.wire.arrays import decode_arrays, encode_arrays
from smr_common.protocol.wire.envelopes import Envelope, payload_hash, rejected, seal, unseal


@dataclass(frozen=True)
class SignedRequest:
    """A request that the aggregator signed. The job inside has its own signature, still to be checked."""

    job: Envelope
    step: int
    question: Question
    envelope: Envelope
    turn: int = 0  # These two travel beside the request, unsigned: the members' own signatures vouch for them.
    relayed: tuple[Envelope, ...] = ()
    pool_revision: int = REVISION  # Of the pool's oldest member. A wrong one can only make the job wait or fail.

    @property
    def hash(self) -> bytes:
        return payload_hash(self.envelope)


def sign_request(job: Envelope, step: int, question: Question, key: Ed25519PrivateKey) -> SignedRequest:
    message = pb.Request(job=job, step=step)
    match question:
        case Propose(min_block_rows):
            message.propose.CopyFrom(pb.Propose(min_block_rows=min_block_rows))
        case Describe():
            message.describe.SetInParent()
        case Represent(plan, number, beta, theta):
            values = [] if beta is None else beta.tolist()
            message.represent.CopyFrom(pb.Represent(plan=_encode_plan(plan), round=number, beta=values, theta=theta))
        case Total(plan, beta, theta):
            message.total.CopyFrom(pb.Total(plan=_encode_plan(plan), beta=beta.tolist(), theta=theta))
        case Query(plan, number, subject, arrays):
            query = pb.Query(plan=_encode_plan(plan), round=number, subject=subject, arrays=encode_arrays(arrays))
            message.query.CopyFrom(query)
    return SignedRequest(job, step, question, seal(message, key))


def _encode_plan(plan: Plan) -> pb.Plan:
    variables = [pb.Levels(labels=levels) for levels in plan.variables]
    return pb.Plan(response=pb.Levels(labels=plan.response), variables=variables, min_block_rows=plan.min_block_rows)


def open_request(envelope: Envelope, aggregator: bytes) -> SignedRequest:
    message = unseal(envelope, pb.Request, aggregator)
    return SignedRequest(message.job, message.step, _question(message), envelope)


def _question(message: pb.Request) -> Question:
    question: Planned
    match message.WhichOneof("question"):
        case "propose":
            return Propose(message.propose.min_block_rows)
        case "describe":
            return Describe()
        case "represent":
            beta = np.array(message.represent.beta, dtype=np.float64)
            question = Represent(
                _plan(message.represent.plan),
                message.represent.round,
                beta if len(beta) else None,
                message.represent.theta,
            )
        case "total":
            question = Total(
                _plan(message.total.plan), np.array(message.total.beta, dtype=np.float64), message.total.theta
            )
        case "query":
            query = message.query
            require_within("label_characters", len(query.subject))
            question = Query(_plan(query.plan), query.round, query.subject, decode_arrays(query.arrays))
        case _:
            raise rejected("a request without a question")
    if not all(np.isfinite(array).all() for array in question.arrays):
        raise rejected("a non-finite coefficient")
    return question


def _plan(message: pb.Plan) -> Plan:
    variables = tuple(tuple(levels.labels) for levels in message.variables)
    require_within("levels", max(map(len, variables), default=0))
    return Plan(tuple(message.response.labels), variables, message.min_block_rows)
