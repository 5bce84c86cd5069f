"""Who may ask this site for what, and how often. Decided before any file is opened."""

import hashlib
import time
from dataclasses import dataclass

from smr_client.disclosure import audit
from smr_client.disclosure.holds import Held, require_approval
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.rules import Rules
from smr_common.choices import Method
from smr_common.errors import SmrError
from smr_common.identity.membership import Identity
from smr_common.protocol.job import Fit
from smr_common.protocol.messages import Describe, Represent, Total
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.protocol.wire.jobs import SignedJob, open_job
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database

_DAY = 86_400


@dataclass(frozen=True)
class Permit:
    request: SignedRequest
    signed: SignedJob
    policy: Policy

    @property
    def rules(self) -> Rules:
        """The policy's rules. What the analyst and the aggregator ask for can only tighten them."""
        question, fit = self.request.question, self.signed.job.fit
        asked = 0 if isinstance(question, Describe) else question.plan.min_block_rows
        return self.policy.rules.tightened(asked, fit.min_block_rows if fit else 0)


def check_fit(policy: Policy, fit: Fit) -> None:
    if fit.method not in policy.methods:
        raise Refusal(Code.METHOD_DENIED, detail=f"`methods` does not list {fit.method}.")
    for column in fit.columns():
        if not policy.permits(column):
            raise Refusal(Code.COLUMN_DENIED, column)


def plan_digest(question: Represent | Total) -> str:
    return hashlib.sha256(repr(question.plan).encode()).hexdigest()


def admit(state: Database, identity: Identity, policy: Policy, request: SignedRequest) -> Permit:
    """Raise `Refusal` or `Held` unless the site may work on the request."""
    try:
        signed = open_job(request.job)
    except SmrError as error:
        raise Refusal(Code.BAD_REQUEST, detail=f"The analyst's job is unsound: {error}") from None
    if identity.name not in signed.job.sites:
        raise Refusal(Code.BAD_REQUEST, detail="The analyst did not address the job to this site.")
    _check_analyst(state, identity, policy, signed)
    if signed.job.fit:
        check_fit(policy, signed.job.fit)
    if policy.approval == "manual":
        require_approval(state, signed.id, Held(Hold.MANUAL, "", "approval is manual"))
    _check_sequence(state, policy, signed, request)
    return Permit(request, signed, policy)


def _check_analyst(state: Database, identity: Identity, policy: Policy, signed: SignedJob) -> None:
    """The aggregator could certify a key of its own making, so its word for an analyst does not count."""
    name, key = signed.job.analyst, signed.envelope.signer
    fingerprint = key_fingerprint(key)
    if fingerprint in policy.analysts:
        return
    if policy.analysts and name not in policy.analysts:
        raise Refusal(Code.ANALYST_DENIED, detail=f"`analysts` lists neither {name} nor {fingerprint}.")
    known = {row[0] for row in state.query("SELECT key FROM analysts WHERE name = ?", name)}
    known |= {identity.analysts[name]} if name in identity.analysts else set()
    if key.hex() not in known:
        novelty = "has another key than before" if known else "is new"
        detail = f"the analyst {name} {novelty}; check with them that `smr-server whoami` shows {fingerprint}"
        require_approval(state, signed.id, Held(Hold.NEW_ANALYST, key.hex(), detail))


def _check_sequence(state: Database, policy: Policy, signed: SignedJob, request: SignedRequest) -> None:
    question, fit = request.question, signed.job.fit
    if isinstance(question, Describe):
        if request.step != 0:
            raise Refusal(Code.BAD_REQUEST, detail="Only step 0 may ask for a description.")
        if fit:
            _count_job(state, policy, signed)
        return
    row = state.one("SELECT files, plan, rounds, totals FROM jobs WHERE id = ?", signed.id)
    if fit is None or row is None or row[0] is None or row[1] not in (None, plan_digest(question)):
        raise Refusal(Code.BAD_REQUEST, detail="The job was not described first, or its plan has changed.")
    _, _, rounds, totals = row
    if (rounds if isinstance(question, Represent) else totals) >= policy.max_rounds:
        raise Refusal(Code.MAX_ROUNDS, detail=f"`max_rounds` is {policy.max_rounds}.")
    if isinstance(question, Represent):
        iterative = fit.method in (Method.SMR_EXACT, Method.SMR)
        if question.round != rounds + 1 or (question.beta is None) != (rounds == 0) or (rounds and not iterative):
            raise Refusal(Code.BAD_REQUEST, detail=f"Round {question.round} is out of turn.")


def _count_job(state: Database, policy: Policy, signed: SignedJob) -> None:
    with state.transaction():
        if state.one("SELECT 1 FROM jobs WHERE id = ?", signed.id):
            return
        (today,) = state.one("SELECT count(*) FROM jobs WHERE started > ?", time.time() - _DAY)
        if today >= policy.max_jobs_per_day:
            raise Refusal(Code.MAX_JOBS_PER_DAY, detail=f"`max_jobs_per_day` is {policy.max_jobs_per_day}.")
        state.query("INSERT INTO jobs (id, started) VALUES (?, ?)", signed.id, time.time())
        analyst = f"{signed.job.analyst} ({key_fingerprint(signed.envelope.signer)})"
        audit.record(state, "decision", signed.id, f"admitted from {analyst}: {signed.job.describe()}")
