"""Who may ask this site for what, and how often. Decided before any file is opened."""

import hashlib
import time
from dataclasses import dataclass

from smr_client.disclosure import audit, budget, commands, losses, own_fits, refusal_count, studies, unusual
from smr_client.disclosure.holds import Held, require_approvals, require_undenied
from smr_client.disclosure.policy import Policy
from smr_client.party import ALONE
from smr_client.rules import Rules
from smr_common.errors import SmrError
from smr_common.identity.membership import Identity
from smr_common.identity.pools import Pool
from smr_common.protocol.messages import PROPOSAL_STEP, Describe, Planned, Propose, Represent
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.protocol.wire.jobs import SignedJob, open_job
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database
from smr_common.study.proposal import Study

_DAY = 86_400


@dataclass(frozen=True)
class Permit:
    request: SignedRequest
    signed: SignedJob
    policy: Policy
    pool: Pool | None  # The one through which the site must answer.
    study: Study | None = None

    @property
    def members(self) -> int:
        return len(self.pool.members) if self.pool else 1

    @property
    def study_id(self) -> str:
        return self.study.id if self.study else ""

    @property
    def rules(self) -> Rules:
        return self.policy.rules_for(self.signed.job.task, self.request.question)


def plan_digest(question: Planned) -> str:
    return hashlib.sha256(repr(question.plan).encode()).hexdigest()


def admit(state: Database, identity: Identity, policy: Policy, pool: Pool | None, request: SignedRequest) -> Permit:
    """Raise `Refusal` or `Held` unless the site may work on the request."""
    try:
        signed = open_job(request.job)
    except SmrError as error:
        raise Refusal(Code.BAD_REQUEST, detail=f"The analyst's job is unsound: {error}") from None
    if identity.name not in signed.job.sites:
        raise Refusal(Code.BAD_REQUEST, detail="The analyst did not address the job to this site.")
    study = studies.approved_study(state, policy, signed, identity)
    pool = studies.pool_for(study, pool) if signed.job.task.reads_rows else None
    permit = Permit(request, signed, policy, pool, study)
    own_fits.require_own_fit(state, signed.job, identity.aggregator_key)
    commands.claim_step(state, signed)
    check_policy(state, identity, permit)
    _check_sequence(state, permit)
    if privacy := signed.job.task.privacy:
        budget.reserve(state, policy, signed.id, privacy)
    return permit


def check_policy(state: Database, identity: Identity, permit: Permit) -> None:
    """All that the operator can change while the answer is being worked out."""
    policy, signed, question = permit.policy, permit.signed, permit.request.question
    losses.require_open(state, signed.id)
    studies.approved_study(state, policy, signed, identity)
    require_undenied(state, signed.id)
    stranger = check_analyst(state, identity, policy, signed.job.analyst, signed.envelope.signer)
    holds = [*unusual.holds_for(state, policy, signed), *stranger, *refusal_count.holds_for(state, policy, signed)]
    holds += commands.not_yet_approved(state, signed, standing_holds(state, policy))
    if stranger:  # Who is not trusted yet learns nothing of the policy on columns and kinds.
        require_approvals(state, signed.id, holds)
    policy.check_kinds(commands.kinds_of(signed))
    policy.check_task(signed.job.task)
    if privacy := signed.job.task.privacy:
        budget.check(state, policy, signed.id, privacy, permit.members)
    require_approvals(state, signed.id, holds)
    _check_party(state, permit)
    if isinstance(question, Planned) and not permit.request.turn:
        rounds, totals = state.one("SELECT rounds, totals FROM jobs WHERE id = ?", signed.id) or (0, 0)
        if (rounds if question.round else totals) >= policy.max_rounds:
            raise Refusal(Code.MAX_ROUNDS, detail=f"`max_rounds` is {policy.max_rounds}.")


def check_analyst(state: Database, identity: Identity, policy: Policy, name: str, key: bytes) -> list[Held]:
    """The aggregator could certify a key of its own making, so its word for an analyst does not count."""
    fingerprint = key_fingerprint(key)
    if fingerprint in policy.analysts:
        return []
    if policy.analysts and name not in policy.analysts:
        raise Refusal(Code.ANALYST_DENIED, detail=f"`analysts` lists neither {name} nor {fingerprint}.")
    known = {row[0] for row in state.query("SELECT key FROM analysts WHERE name = ?", name)}
    known |= {identity.analysts[name]} if name in identity.analysts else set()
    novelty = "has another key than before" if known else "is new"
    detail = f"the analyst {name} {novelty}; check with them that `smr-server whoami` shows {fingerprint}"
    return [] if key.hex() in known else [Held(Hold.NEW_ANALYST, key.hex(), detail, grounds=[key.hex()])]


def _check_party(state: Database, permit: Permit) -> None:
    """Two totals with different members would subtract to one of them."""
    job, pool = permit.signed.job, permit.pool
    if pool:
        if missing := [member for member in pool.members if member not in job.sites]:
            raise Refusal(Code.POOL_ONLY, detail=f"The job leaves out {', '.join(missing)} of the pool {pool.name}.")
        try:
            job.task.check_pooled()
        except SmrError as error:
            raise Refusal(Code.METHOD_DENIED, detail=error.message) from None
    elif permit.request.turn:
        raise Refusal(Code.BAD_REQUEST, detail="Only a pool takes turns.")
    if state.one("SELECT pool FROM jobs WHERE id = ?", permit.signed.id) not in (None, (pool.id if pool else ALONE,)):
        raise Refusal(Code.POOL_ONLY, detail="The site joined or left a pool during the job.")


def _check_sequence(state: Database, permit: Permit) -> None:
    question, step, signed = permit.request.question, permit.request.step, permit.signed
    if (isinstance(question, Describe), isinstance(question, Propose)) != (step == 0, step == PROPOSAL_STEP):
        raise Refusal(Code.BAD_REQUEST, detail=f"Step {step} may not ask this.")
    if permit.request.turn:  # The gate finds that turn 0 was answered, and so was in order.
        return
    if not isinstance(question, Planned):
        if signed.job.task.reads_rows:
            _count_job(state, permit)
        return
    described, plan, rounds = state.one("SELECT described, plan, rounds FROM jobs WHERE id = ?", signed.id) or (0, 0, 0)
    # With noise, levels are found in a round, and no plan can weaken the guarantee.
    if not described or (plan not in (None, plan_digest(question)) and not signed.job.task.privacy):
        raise Refusal(Code.BAD_REQUEST, detail="The job was not described first, or its plan has changed.")
    if question.round != rounds + 1 and (question.round or isinstance(question, Represent)):
        raise Refusal(Code.BAD_REQUEST, detail=f"Round {question.round} is out of turn.")


def _count_job(state: Database, permit: Permit) -> None:
    policy, signed, pool = permit.policy, permit.signed, permit.pool.id if permit.pool else ALONE
    with state.transaction():
        if state.one("SELECT 1 FROM jobs WHERE id = ?", signed.id):
            return
        (today,) = state.one("SELECT count(*) FROM jobs WHERE started > ?", time.time() - _DAY)
        if today >= policy.max_jobs_per_day:
            raise Refusal(Code.MAX_JOBS_PER_DAY, detail=f"`max_jobs_per_day` is {policy.max_jobs_per_day}.")
        state.query("INSERT INTO jobs (id, started, pool) VALUES (?, ?, ?)", signed.id, time.time(), pool)
        analyst = f"{signed.job.analyst} ({key_fingerprint(signed.envelope.signer)})"
        audit.record(state, "decision", signed.id, f"admitted from {analyst}: {signed.job.task.describe()}")


def manual_hold() -> Held:
    return Held(Hold.MANUAL, "", "approval is manual", grounds=["approval"])


def standing_holds(state: Database, policy: Policy) -> list[Held]:
    """Return the reason, if there is one, for which every job waits."""
    manual = manual_hold() if policy.approval == "manual" else None
    return [hold] if (hold := losses.review_hold(state) or manual) else []
