"""A job's signed messages: written to a file, read back, verified, and replayed."""

import base64
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from operator import is_not
from pathlib import Path
from typing import Any

import numpy as np

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.envelope_pb2 import PAYLOAD_TYPE_REQUEST
from smr_common.limits import REVISION
from smr_common.protocol.messages import Description, Planned, Question, Summary
from smr_common.protocol.wire.envelopes import Envelope, key_fingerprint, parse, rejected, unseal
from smr_common.protocol.wire.jobs import SignedJob, open_job
from smr_common.protocol.wire.outcomes import state_name
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request
from smr_common.runtime.documents import to_json
from smr_common.runtime.files import read_file, write_file
from smr_server._results.result import Result
from smr_server._rounds.collection import Collection, Signed, parties_of
from smr_server._rounds.dialogue import Exchange, Parties, advance, start_rounds
from smr_server._rounds.stated_results import corrections, first_difference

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


@dataclass(frozen=True)
class Signer:
    role: str
    name: str
    key: str


@dataclass(frozen=True)
class Verdict:
    job: str
    state: str
    signatures: int
    aggregator_key_known: bool  # If not, anyone could have made the whole transcript.
    signers: tuple[Signer, ...]
    result: Result | None  # Recomputed; None unless the job was done.
    corrected: tuple[str, ...]  # Its fields that were stated otherwise, by or for an earlier release.


def write_transcript(path: Path, envelopes: Sequence[Envelope]) -> None:
    messages = [base64.b64encode(envelope.SerializeToString()).decode() for envelope in envelopes]
    write_file(path, json.dumps({"format": _FORMAT, "version": _VERSION, "messages": messages}, indent=1) + "\n")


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


def verify_transcript(envelopes: Sequence[Envelope], aggregator: str | None) -> Verdict:
    """Check a transcript against the aggregator's fingerprint, or with None against the key that it names."""
    signer = envelopes[-1].signer if envelopes else b""
    if aggregator not in (None, key_fingerprint(signer)):
        raise rejected(f"it is signed by {key_fingerprint(signer)}, and the aggregator is {aggregator}")
    transcript = open_transcript(envelopes, signer)
    outcome = transcript.outcome
    signers = [("aggregator", "", signer), ("analyst", transcript.signed.job.analyst, envelopes[0].signer)]
    signers += [("site", site.name, site.signing_key) for site in outcome.sites]
    result, corrected = _replay(transcript) if outcome.state == pb.JOB_STATE_DONE else (None, [])
    return Verdict(
        job=outcome.job,
        state=state_name(outcome.state),
        signatures=len(envelopes),
        aggregator_key_known=aggregator is not None,
        signers=tuple(Signer(role, name, key_fingerprint(key)) for role, name, key in signers),
        result=result and result.with_remarks(transcript.signed.job.task),
        corrected=tuple(corrected),
    )


def _replay(transcript: Transcript) -> tuple[Result, list[str]]:
    """Recompute a finished job, and return today's result with the fields in which it corrects the stated one.

    Raise unless each request follows from the replies before it, and the stated result is what some release that
    could have run the job makes of them.
    """
    try:
        return _replay_exchanges(transcript, transcript.exchanges)
    except SmrError:
        # An aggregator of the first revision sorts levels, whatever order a newer site declares.
        as_sorted = [_with_sorted_levels(exchange) for exchange in transcript.exchanges]
        if transcript.signed.job.task.revision == 1 and any(map(is_not, as_sorted, transcript.exchanges)):
            with suppress(SmrError):
                return _replay_exchanges(transcript, as_sorted)
        raise


def _with_sorted_levels(exchange: Exchange) -> Exchange:
    """Return the same object if its levels are sorted already."""
    answers = dict(exchange.answers)
    for site, answer in exchange.answers.items():
        if isinstance(answer, Description):
            listed = (answer.response, *answer.variables)
            response, *variables = (replace(variable, levels=tuple(sorted(variable.levels))) for variable in listed)
            if (response, *variables) != listed:
                answers[site] = replace(answer, response=response, variables=tuple(variables))
    changed = any(map(is_not, answers.values(), exchange.answers.values()))
    return replace(exchange, answers=answers) if changed else exchange


def _replay_exchanges(transcript: Transcript, exchanges: Sequence[Exchange]) -> tuple[Result, list[str]]:
    least = transcript.signed.job.task.revision
    try:
        stated = json.loads(transcript.outcome.result)
    except (ValueError, RecursionError):
        stated = None
    result = _result_for(REVISION, transcript, exchanges)
    difference = first_difference(stated, ours := to_json(result), least)
    earlier = (to_json(_result_for(revision, transcript, exchanges)) for revision in range(least, REVISION))
    if difference and all(first_difference(stated, theirs, least) for theirs in earlier):
        raise rejected(f"the stated result does not follow from the replies: {difference}")
    return result, corrections(stated, ours)


def _result_for(revision: int, transcript: Transcript, exchanges: Sequence[Exchange]) -> Result:
    """Return the result that an analyst of this revision is given."""
    job = transcript.signed.job
    plans = [e.question.plan for e in exchanges if isinstance(e.question, Planned)]
    parties = Parties(transcript.signed.id, plans[0].min_block_rows if plans else 0, transcript.pools, revision)
    dialogue = start_rounds(job.task, parties)
    outcome = advance(dialogue, None)
    for step, exchange in enumerate(exchanges):
        if isinstance(outcome, Result) or not _same_question(outcome, exchange.question):
            raise rejected(f"request {step} does not follow from the replies before it")
        if missing := set(parties_of(job.sites, transcript.pools)) - set(exchange.answers):
            raise rejected(f"step {step} lacks the reply of {', '.join(sorted(missing))}")
        outcome = advance(dialogue, exchange)
    if not isinstance(outcome, Result):
        raise rejected("the stated result does not follow from the replies: the rounds are not over")
    return outcome


def _same_question(ours: Question, theirs: Question) -> bool:
    if not (isinstance(ours, Planned) and isinstance(theirs, Planned)):
        return ours == theirs
    exact = [(type(q), q.plan, getattr(q, "subject", ""), [np.shape(a) for a in q.arrays]) for q in (ours, theirs)]
    return exact[0] == exact[1] and all(
        np.allclose(one, other, rtol=1e-6, atol=1e-9 * np.abs(one).max(initial=0.0))
        for one, other in zip(ours.arrays, theirs.arrays, strict=True)
    )
