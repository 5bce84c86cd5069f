"""A job's signed messages: written to a file, and read back with every signature checked."""

import base64
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.envelope_pb2 import PAYLOAD_TYPE_REQUEST, Envelope
from smr_common.protocol.messages import Description, Planned, Summary
from smr_common.protocol.wire.envelopes import parse, rejected, unseal
from smr_common.protocol.wire.jobs import SignedJob, open_job
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request
from smr_common.runtime.files import read_file, write_file
from smr_server._rounds.collection import Collection, Signed, parties_of
from smr_server._rounds.dialogue import Exchange

_FORMAT, _VERSION = "smr-transcript", 1


@dataclass(frozen=True)
class Transcript:
    """Every signature in it has been verified, and every reply validated."""

    signed: SignedJob
    outcome: pb.Outcome
    envelopes: Sequence[Envelope]
    exchanges: list[Exchange] = field(default_factory=list)
    pools: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Protobuf messages cannot be pickled, so a copy is opened again from the signed bytes."""
        return _reopen, ([envelope.SerializeToString() for envelope in self.envelopes],)

    def summaries(self) -> Iterator[tuple[str, Planned, Summary]]:
        for exchange in self.exchanges:
            for site, answer in sorted(exchange.answers.items()):
                if isinstance(exchange.question, Planned) and isinstance(answer, Summary):
                    yield site, exchange.question, answer


def transcript_text(envelopes: Sequence[Envelope]) -> str:
    messages = [base64.b64encode(envelope.SerializeToString()).decode() for envelope in envelopes]
    return json.dumps({"format": _FORMAT, "version": _VERSION, "messages": messages}, indent=1) + "\n"


def write_transcript(path: Path, envelopes: Sequence[Envelope]) -> None:
    write_file(path, transcript_text(envelopes))


def read_transcript(path: Path) -> list[Envelope]:
    try:
        content = json.loads(read_file(path))
        if content["format"] == _FORMAT and content["version"] != _VERSION:
            raise SmrError(
                "version", f"{path} has format {content['version']}, and this release reads {_VERSION}. Upgrade smr."
            )
        return [parse(Envelope, base64.b64decode(message, validate=True)) for message in content["messages"]]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise SmrError("transcript", f"{path} is not a transcript. Make one with `smr-server export JOB`.") from None


def open_transcript(envelopes: Sequence[Envelope], aggregator_key: bytes) -> Transcript:
    if len(envelopes) < 2:
        raise rejected("it lacks the job or the outcome")
    signed, outcome = open_job(envelopes[0]), unseal(envelopes[-1], pb.Outcome, aggregator_key)
    sites = {site.signing_key: site.name for site in outcome.sites}
    if outcome.job != signed.id or sorted(sites.values()) != sorted(signed.job.sites):
        raise rejected("the outcome is that of another job, or of other sites")
    steps = _steps(envelopes[1:-1], signed, sites, aggregator_key)
    pooled = {site: reply.pool for _, replies in steps[::-1] for site, (reply, _) in replies.items() if reply.pool}
    pools = {pool: tuple(sorted(site for site in pooled if pooled[site] == pool)) for pool in pooled.values()}
    parties, transcript = parties_of(signed.job.sites, pools), Transcript(signed, outcome, envelopes, pools=pools)
    rows: dict[str, int] = {}
    for request, replies in steps:
        collection = Collection(signed.id, signed.job.task, request, parties, list(pools))
        for party, members in parties.items():
            if own := {site: replies[site] for site in members if site in replies}:
                collection.settle(party, answer := collection.answer_of(party, own, rows.get(party, 0)), own)
                rows |= {party: answer.rows} if isinstance(answer, Description) else {}
        transcript.exchanges.append(collection.exchange())
    return transcript


def _steps(
    envelopes: Sequence[Envelope], signed: SignedJob, sites: dict[bytes, str], aggregator_key: bytes
) -> list[tuple[SignedRequest, dict[str, Signed]]]:
    """Verify each signature, and return each request with its replies by site."""
    steps: list[tuple[SignedRequest, dict[str, Signed]]] = []
    for envelope in envelopes:
        if envelope.type == PAYLOAD_TYPE_REQUEST:
            request = open_request(envelope, aggregator_key)
            if request.job != signed.envelope or request.step != len(steps):
                raise rejected(f"request {request.step} is out of place")
            steps.append((request, {}))
            continue
        site = sites.get(envelope.signer)
        if not steps or site is None or site in steps[-1][1]:
            raise rejected("a reply is out of place, repeated, or signed by none of the job's sites")
        steps[-1][1][site] = open_reply(envelope, envelope.signer), envelope
    return steps


def _reopen(messages: Sequence[bytes]) -> Transcript:
    envelopes = [parse(Envelope, message) for message in messages]
    return open_transcript(envelopes, envelopes[-1].signer)
