"""Say in plain words what the signed messages in the audit log are.

The words come from each message itself, and not from the note that was logged beside it, so they are the same for
jobs that an earlier release answered. Nothing here can sign or send, and no signature of the site's own is checked:
`audit --verify` finds a changed message.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from smr_client.disclosure.audit import AuditEntry
from smr_common.errors import SmrError
from smr_common.generated import reply_pb2, request_pb2
from smr_common.kinds.registry import form_of
from smr_common.protocol.declarations import Needs
from smr_common.protocol.job import Task
from smr_common.protocol.wire.envelopes import EnumCodec, Envelope, parse
from smr_common.protocol.wire.jobs import SignedJob, open_job
from smr_common.protocol.wire.requests import open_request
from smr_common.refusals import Code, Hold

_CODE, _HOLD = EnumCodec(Code, reply_pb2.RefusalCode), EnumCodec(Hold, reply_pb2.Hold)
_MASKED = "Of this site's own sums, only masked shares. Any other figures are the totals of its pool."
_WORDS = {
    "consent": "Consent to take part",
    "description": "The counts of rows used and dropped, and each variable's kind and levels",
    "summary": "Representatives, which are weighted means of blocks of rows, and sums on how well the model fits",
    "catalogue": "The names and kinds of the permitted columns",
    "pool_key": _MASKED,
    "sealed_share": _MASKED,
    "blind_share": _MASKED,
    "share": _MASKED,
}
_ASKS = {
    "propose": "asks whether the site would take part",
    "describe": "asks for the job's first answer, such as the count of rows and the levels",
    "represent": "asks for representatives",
    "total": "asks for the deviance",
    "query": "asks for sums",
}


class Sent(NamedTuple):
    """One message that left."""

    step: int
    pool: str
    words: list[str]  # What it tells, besides any declared arrays.
    has_arrays: bool  # Whether it has the arrays that its job declares for the step's question.
    is_answer: bool  # Whether it has figures or names.
    rows: int | None = None
    refusal: Code | None = None
    hold: Hold | None = None


def _request(message: bytes) -> request_pb2.Request:
    return parse(request_pb2.Request, parse(Envelope, message).payload)


def _reply(message: bytes) -> reply_pb2.Reply:
    return parse(reply_pb2.Reply, parse(Envelope, message).payload)


def job_in(request: bytes) -> SignedJob:
    return open_job(_request(request).job)


def question_in(request: bytes) -> tuple[int, str]:
    """Return a request's step, and what decides which arrays answer it."""
    asked = _request(request)
    return asked.step, f"{asked.WhichOneof('question')} {asked.query.subject}"


def declared_words(task: Task, request: bytes) -> list[str]:
    """Return the meaning of each array that answers a request, as its job declares them."""
    envelope = parse(Envelope, request)
    slots = form_of(task, open_request(envelope, envelope.signer).question).slots
    arrays = (slot.array for slot in slots if 0 not in slot.shape)
    return [array.meaning.replace("`", "") + " (with noise)" * (Needs.NOISE in array.needs) for array in arrays]


def sent_in(message: bytes) -> Sent:
    reply = _reply(message)
    body = reply.WhichOneof("body")
    has_arrays = body in ("sums", "totals", "share")
    return Sent(
        reply.step,
        reply.pool,
        list(_words(reply)),
        has_arrays,
        has_arrays or body in ("description", "summary", "catalogue"),
        reply.description.rows or None,
        _CODE.decode(reply.refusal.code) if body == "refusal" else None,
        _HOLD.decode(reply.notice.hold) if reply.notice.hold else None,
    )


def _words(reply: reply_pb2.Reply) -> Iterator[str]:
    match body := reply.WhichOneof("body"):
        case "refusal":
            yield f"The code of a refusal: {_CODE.decode(reply.refusal.code)}"
            if reply.refusal.nearest:
                yield "The permitted column's name that is nearest to an unknown one"
        case "notice" if reply.notice.hold:
            yield "That the job waits, and the code of the reason"
        case "notice":
            yield "That the site is at work, and how much of its files it has read"
        case str() if body in _WORDS:
            yield _WORDS[body]
    if reply.description.scarce_texts:
        yield "Which texts in the job's conditions hardly any row has"


def readable(entry: AuditEntry) -> str:
    """Return an entry's note, or plainer words where the note has only the protocol's own names."""
    step = entry.text.partition(": ")[0]
    with suppress(SmrError):
        if entry.kind == "request" and not entry.message:
            return f"{step}: passes on the pool's messages of the turn before"
        if entry.kind == "request":
            asked = _request(entry.message)
            number = asked.represent.round or asked.query.round
            details = [f"round {number}"] * bool(number) + [asked.query.subject] * bool(asked.query.subject)
            words = _ASKS.get(asked.WhichOneof("question") or "", "asks nothing")
            return f"{step}: {words}" + f" ({', '.join(details)})" * bool(details)
        if entry.kind == "release" and _reply(entry.message).WhichOneof("body") in ("sealed_share", "blind_share"):
            if "common key" in entry.text:
                return f"{step}: its part in giving the pool's members a common key for this job"
            return f"{step}: a masked share of totals that the pool checks among its members, sealed for them alone"
    return entry.text
