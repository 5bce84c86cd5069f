"""Check a transcript's signatures, and recompute its result from the replies.

The replay follows the coefficients that were really sent, as long as the fit converged. So a transcript still verifies
when a later release finds the same estimate by other steps.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import is_not

import numpy as np

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.limits import REVISION
from smr_common.protocol.messages import Description, Planned, Question
from smr_common.protocol.wire.envelopes import Envelope, key_fingerprint, rejected
from smr_common.protocol.wire.jobs import state_name
from smr_common.runtime.documents import to_json
from smr_server._kinds.registry import start_rounds
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result
from smr_server._rounds.collection import parties_of
from smr_server._rounds.dialogue import Exchange, Parties, advance
from smr_server._rounds.stated_results import corrections, first_difference
from smr_server._rounds.transcript import Transcript, open_transcript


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


def as_fingerprint(typed: str) -> str:
    return "key:" + typed.strip().lower().removeprefix("key:")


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
    strayed = []
    for step, exchange in enumerate(exchanges):
        if isinstance(outcome, Result) or not _same_question(outcome, exchange.question, parties.searching):
            raise rejected(f"request {step} does not follow from the replies before it")
        strayed += [step] * (not _same_question(outcome, exchange.question, False))
        if missing := set(parties_of(job.sites, transcript.pools)) - set(exchange.answers):
            raise rejected(f"step {step} lacks the reply of {', '.join(sorted(missing))}")
        outcome = advance(dialogue, exchange)
    if not isinstance(outcome, Result):
        raise rejected("the stated result does not follow from the replies: the rounds are not over")
    if strayed and (not isinstance(outcome, ModelFit) or outcome.approximate):
        raise rejected(f"request {strayed[0]} does not follow from the replies before it")
    return outcome


def _same_question(ours: Question, theirs: Question, at_any_point: bool) -> bool:
    if not (isinstance(ours, Planned) and isinstance(theirs, Planned)):
        return ours == theirs
    exact = [(type(q), q.plan, getattr(q, "subject", ""), [np.shape(a) for a in q.arrays]) for q in (ours, theirs)]
    return exact[0] == exact[1] and all(
        at_any_point or np.allclose(one, other, rtol=1e-6, atol=1e-9 * np.abs(one).max(initial=0.0))
        for one, other in zip(ours.arrays, theirs.arrays, strict=True)
    )
