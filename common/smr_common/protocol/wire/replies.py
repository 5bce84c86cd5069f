"""Replies on the wire."""

from dataclasses import asdict, fields
from typing import TypeVar

import numpy as np

from smr_common.formula.columns import ColumnKind
from smr_common.generated import reply_pb2 as pb
from smr_common.generated.array_pb2 import Array
from smr_common.protocol.messages import (
    BlindShare,
    Body,
    Catalogue,
    Consent,
    Description,
    Notice,
    PoolKey,
    Reply,
    Representatives,
    SealedShare,
    Share,
    Summary,
    Sums,
    Totals,
    Variable,
)
from smr_common.protocol.wire.arrays import MOST_AXES, decode_arrays, encode_arrays
from smr_common.protocol.wire.envelopes import EnumCodec, Envelope, rejected, unseal
from smr_common.refusals import Code, Hold, Refusal
from smr_common.statistics.glm import ResponseSums

_KIND = EnumCodec(ColumnKind, pb.Kind)
_HOLD = EnumCodec(Hold, pb.Hold)
_CODE = EnumCodec(Code, pb.RefusalCode)
_COUNTS = ("rows", "rows_dropped", "max_rounds", "row_set", "rows_filtered")
_SumsT = TypeVar("_SumsT", Totals, ResponseSums)


def encode_reply(reply: Reply) -> pb.Reply:
    """Return the unsigned message. A refusal's detail has no field to go in."""
    message = pb.Reply(
        job=reply.job, step=reply.step, request_hash=reply.request_hash, pool=reply.pool, turn=reply.turn
    )
    match body := reply.body:
        case Description():
            response, *variables = (
                pb.Variable(kind=_KIND.encode(variable.kind), levels=variable.levels, ordered=variable.ordered)
                for variable in (body.response, *body.variables)
            )
            counts = {name: getattr(body, name) for name in _COUNTS}
            message.description.CopyFrom(pb.Description(response=response, variables=variables, **counts))
            message.description.scarce_texts.extend(body.scarce_texts)
            message.description.unseen.extend(body.unseen)
        case Summary():
            for name, array in vars(body.representatives).items():
                getattr(message.summary.representatives, name).extend(array.ravel().tolist())
            message.summary.totals.CopyFrom(pb.Totals(**asdict(body.totals)))
            message.summary.response.CopyFrom(pb.ResponseSums(**asdict(body.response)))
        case Totals():
            message.totals.CopyFrom(pb.Totals(**asdict(body)))
        case Sums():
            message.sums.CopyFrom(pb.Sums(arrays=encode_arrays(body.arrays)))
        case PoolKey():
            message.pool_key.CopyFrom(pb.PoolKey(**asdict(body)))
        case SealedShare():
            message.sealed_share.CopyFrom(pb.SealedShare(**asdict(body)))
        case BlindShare():
            message.blind_share.CopyFrom(pb.BlindShare(**asdict(body)))
        case Share():
            message.share.CopyFrom(pb.Share(shapes=[Array(shape=shape) for shape in body.shapes], masked=body.masked))
        case Consent():
            message.consent.SetInParent()
        case Catalogue():
            kinds = map(_KIND.encode, body.kinds.values())
            message.catalogue.CopyFrom(pb.Catalogue(names=list(body.kinds), kinds=kinds, yes_no=body.yes_no))
        case Refusal():
            code = _CODE.encode(body.reason)
            message.refusal.CopyFrom(pb.Refusal(code=code, column=body.column, nearest=body.nearest, why=body.why))
        case Notice():
            hold = _HOLD.encode(body.hold) if body.hold else pb.HOLD_UNSPECIFIED
            message.notice.CopyFrom(pb.Notice(hold=hold, percent_read=body.percent_read))
    return message


def open_reply(envelope: Envelope, site: bytes) -> Reply:
    message = unseal(envelope, pb.Reply, site)
    return Reply(message.job, message.step, message.request_hash, _body(message), message.pool, message.turn)


def _body(message: pb.Reply) -> Body:
    match message.WhichOneof("body"):
        case "description":
            body = message.description
            response, *variables = (
                Variable(_KIND.decode(variable.kind), tuple(variable.levels), variable.ordered)
                for variable in (body.response, *body.variables)
            )
            counts = {name: getattr(body, name) for name in _COUNTS}
            scarce, unseen = tuple(body.scarce_texts), tuple(body.unseen)
            return Description(
                response=response, variables=tuple(variables), scarce_texts=scarce, unseen=unseen, **counts
            )
        case "summary":
            summary = message.summary
            totals, sums = _sums(Totals, summary.totals), _sums(ResponseSums, summary.response)
            return Summary(_representatives(summary.representatives), totals, sums)
        case "totals":
            return _sums(Totals, message.totals)
        case "sums":
            return Sums(decode_arrays(message.sums.arrays))
        case "pool_key":
            offer = message.pool_key
            return PoolKey(offer.pool_id, offer.key, offer.max_rounds, tuple(offer.history))
        case "sealed_share":
            return SealedShare(message.sealed_share.ciphertext, tuple(message.sealed_share.keys))
        case "blind_share":
            return BlindShare(message.blind_share.masked, message.blind_share.note)
        case "share":
            if any(array.values or len(array.shape) > MOST_AXES for array in message.share.shapes):
                raise rejected("wrong shape: a share with numbers beside it, or too many axes")
            return Share(tuple(tuple(array.shape) for array in message.share.shapes), message.share.masked)
        case "consent":
            return Consent()
        case "catalogue":
            names, kinds = message.catalogue.names, message.catalogue.kinds
            if len(names) != len(kinds):
                raise rejected(f"wrong shape: {len(names)} column names, {len(kinds)} kinds")
            return Catalogue(dict(zip(names, map(_KIND.decode, kinds), strict=True)), tuple(message.catalogue.yes_no))
        case "refusal":
            refusal = message.refusal
            return Refusal(_CODE.decode(refusal.code), refusal.column, nearest=refusal.nearest, why=refusal.why)
        case "notice":
            notice = message.notice
            return Notice(_HOLD.decode(notice.hold) if notice.hold else None, min(notice.percent_read, 100))
    raise rejected("a reply without a body")


def _sums(kind: type[_SumsT], message: pb.Totals | pb.ResponseSums) -> _SumsT:
    return kind(*(getattr(message, field.name) for field in fields(kind)))


def _representatives(message: pb.Representatives) -> Representatives:
    count = len(message.block)
    lengths = [len(array) for array in (message.records, message.weight, message.y, message.offset)]
    if not count or set(lengths) != {count} or len(message.x) % count:
        raise rejected(f"wrong shape: {count} representatives, arrays of {[*lengths, len(message.x)]}")
    weight, y, offset, x = (
        np.array(array, dtype=np.float64) for array in (message.weight, message.y, message.offset, message.x)
    )
    records = np.array(message.records, dtype=np.uint64).astype(np.int64)
    return Representatives(np.array(message.block, dtype=np.int64), records, weight, y, offset, x.reshape(count, -1))
