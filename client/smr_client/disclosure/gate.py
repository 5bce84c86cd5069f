"""The only way out of a site. No other module can load the signing key, and the aggregator takes only
what that key signed.

A request takes one path: `receive` and `admit`, then the pipeline proposes a release, then `release`.

Invariants:
- A request counts only if the aggregator signed it and `admission` finds the analyst's job sound, under the
  policy as it stands when the answer is released.
- An answer leaves only once `clear` has found it of a declared form and within the rules, whatever the kind of job.
- A member of a pool sends nothing of its own rows unmasked. It sends a share, or what every member has been found
  to have too. So one member's refusal keeps the others' answers meaningless.
- A site with a privacy budget, and any site in a job with noise, lets nothing of its rows out but a `NoisyRelease`.
- A refusal leaves as a code, a name that the job spelt, one permitted column name, and the operator's own words.
- Each message is committed to the audit log before it is handed over, in one transaction with all that the
  site must remember about it. Each turn of a step has one answer, for ever.
"""

import difflib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from smr_client.disclosure import admission, audit, budget, ledger, noisy_jobs, pool_session
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.bookkeeping import enter, read_ledgers
from smr_client.disclosure.clearance import Proposal, clear
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.holds import require_approvals
from smr_client.disclosure.masks import derive
from smr_client.disclosure.pinned_pool import pinned_pool
from smr_client.disclosure.policy import FILE_NAME, Policy
from smr_client.disclosure.policy_record import policy_in_force
from smr_client.disclosure.pool_session import PoolSession, broken_protocol
from smr_client.disclosure.refusal_names import tellable_name
from smr_client.disclosure.releases import Release
from smr_client.disclosure.state import JobMemory, remember
from smr_client.disclosure.studies import pool_for
from smr_client.guard.review import Findings
from smr_client.party import NotYetAdded, Party
from smr_common.errors import SmrError
from smr_common.formula.columns import column_key
from smr_common.identity.membership import Member
from smr_common.identity.pools import Pool
from smr_common.identity.signing_keys import ensure_signing_key, load_signing_key
from smr_common.limits import LIMITS, POOL_REVISION, REVISION
from smr_common.protocol.blind_sum import Limbs, blind_sum_in
from smr_common.protocol.earlier_revisions import in_revision
from smr_common.protocol.messages import PROPOSAL_STEP, Body, Consent, Notice, Planned, Reply, Sums, name_of
from smr_common.protocol.wire.envelopes import Envelope, seal
from smr_common.protocol.wire.jobs import job_id, open_job
from smr_common.protocol.wire.replies import encode_reply, open_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database
from smr_common.runtime.processes import is_simulated


@dataclass(frozen=True)
class Proposed:
    permit: Permit
    release: Release | NotYetAdded
    memory: JobMemory
    findings: Findings | None = None  # Those of a proposal, or of the first step.


@dataclass(frozen=True)
class Declined:
    refusal: Refusal
    columns: Sequence[str] = ()  # The site's own, from which an unknown column's nearest match is taken.


def public_key(folder: Path, *, create: bool = False) -> bytes:
    return ensure_signing_key(folder) if create else load_signing_key(folder).public_key().public_bytes_raw()


def imputation_seed(folder: Path) -> bytes:
    """Whoever simulates has the rows, and wants the same result each time."""
    return b"" if is_simulated() else derive(load_signing_key(folder).private_bytes_raw(), b"smr imputation")


def own_answer(folder: Path, envelope: Envelope) -> tuple[str, int] | None:
    """Return the job and step that this envelope answers, if it is an answer and this site signed it."""
    key = public_key(folder)
    try:
        reply = open_reply(envelope, key)
    except SmrError:
        return None
    return None if isinstance(reply.body, Notice) else (reply.job, reply.step)


class Gate:
    def __init__(self, home: Path, member: Member, state: Database) -> None:
        self.aggregator_revision = REVISION
        self._policy_path = home / FILE_NAME
        self._member = member
        self._state = state
        self.expressions = ExpressionLedger(state)
        self._sessions: dict[str, PoolSession] = {}
        self._has_stale_keys = True  # In SQLite's log, of jobs that have ended.
        self.__key, self.seed = load_signing_key(member.folder), imputation_seed(member.folder)

    def receive(self, envelope: Envelope, turn: int = 0, relayed: Sequence[Envelope] = ()) -> SignedRequest:
        """Verify the aggregator's signature, and log the request."""
        try:
            request = replace(open_request(envelope, self._member.aggregator_key), turn=turn, relayed=tuple(relayed))
        except SmrError as error:
            audit.record(self._state, "decision", "", f"ignored a request: {error}")
            raise
        text = _step(request) + name_of(request.question)
        audit.record(self._state, "request", job_id(request.job), text, b"" if turn else envelope.SerializeToString())
        return request

    def earlier_answer(self, request: SignedRequest) -> Envelope | None:
        sql = """SELECT request_hash, message FROM replies JOIN audit ON number = audit_number
            WHERE replies.job = ? AND step = ? AND turn = ?"""
        row = self._state.one(sql, job_id(request.job), request.step, request.turn)
        if row and row[0] != request.hash:
            raise Refusal(Code.BAD_REQUEST, detail=f"Step {request.step} was asked before in other words.")
        return Envelope.FromString(row[1]) if row else None

    def policy(self) -> Policy:
        return policy_in_force(self._policy_path, self._state)

    def admit(self, request: SignedRequest) -> Permit:
        policy, pool = self.policy(), pinned_pool(self._member.folder)
        permit = admission.admit(self._state, self._member.identity, policy, pool, request)
        if permit.pool and self.aggregator_revision < POOL_REVISION:
            raise Refusal(Code.POOL_ONLY, detail="The aggregator's release has no pools. See `smr-client pool leave`.")
        if permit.pool and request.turn:
            self._session(permit.signed.id, permit.pool).hear(request, *self._verified_relay(request, permit.pool))
        return permit

    def party(self, permit: Permit) -> Party:
        """Return who answers. A pool's members must have one another's keys first."""
        if permit.pool is None:
            return Party(self._member.identity.name)
        return self._session(permit.signed.id, permit.pool).party_for(
            permit.request, not permit.signed.job.task.privacy
        )

    def forget_all_but(self, open_jobs: Collection[str]) -> None:
        for job in self._sessions.keys() - set(open_jobs):
            del self._sessions[job]
        self._has_stale_keys |= pool_session.forget_all_but(self._state, open_jobs)
        self._has_stale_keys = self._has_stale_keys and not self._state.empty_log()
        budget.give_back(self._state, keep=open_jobs)
        self.expressions.withdraw_all_but(open_jobs)

    def release(self, request: SignedRequest, outgoing: Proposed | Declined | Notice) -> Envelope:
        """Check, record and sign. Raise `Refusal` or `Held`, with nothing recorded, if a proposal may not leave."""
        job = job_id(request.job)
        body: Body
        with self._state.transaction():
            match outgoing:
                case Proposed():
                    body, text = self._checked(outgoing)
                case Declined():
                    audit.record(self._state, "decision", job, f"refused {outgoing.refusal}")
                    body, text = self._redacted(request, outgoing), f"refusal {outgoing.refusal.reason}"
                case Notice():
                    body, text = self._notice(request, outgoing)
            body = in_revision(body, self.aggregator_revision)
            session = self._sessions.get(job)
            if isinstance(body, Notice) and body.hold:
                self.expressions.hold(job)
            if isinstance(body, Refusal):
                self.expressions.withdraw(job)
                budget.give_back(self._state, job=job)
            reply = Reply(job, request.step, request.hash, body, session.pool.name if session else "", request.turn)
            envelope = seal(encode_reply(reply), self.__key)
            if (size := envelope.ByteSize()) > LIMITS.message_bytes - 1_024:
                raise Refusal(Code.TOO_LARGE, detail=f"The reply has {size:,} bytes.")
            number = audit.record(self._state, "release", job, _step(request) + text, envelope.SerializeToString())
            if not isinstance(body, Notice):
                self._close_turn(request, number, refused=isinstance(body, Refusal))
            if session:
                session.save()
        return envelope

    def _checked(self, proposed: Proposed) -> tuple[Body, str]:
        """Return what may leave, and the audit log's words for it."""
        permit = replace(proposed.permit, policy=self.policy())
        if (
            permit.signed.job.task.reads_rows
            and pool_for(permit.study, pinned_pool(self._member.folder)) != permit.pool
        ):
            raise Refusal(Code.POOL_ONLY, detail="The site joined or left a pool during the job.")
        admission.check_policy(self._state, self._member.identity, permit)
        release = noisy_jobs.vetted(self._state, permit, proposed.release)
        remember(self._state, permit.signed.id, proposed.memory)
        session = self._session(permit.signed.id, permit.pool) if permit.pool else None
        if isinstance(release, NotYetAdded):
            assert session  # Only a pool has anything to add.
            return session.for_members(permit.request, release, permit.policy.max_rounds)
        proposal = Proposal(
            permit.signed.job.task, permit.request.question, self.party(permit), release, proposed.findings
        )
        clearance = clear(proposal, permit.policy, read_ledgers(self._state, release, permit.study_id))
        if clearance.refusal:
            raise clearance.refusal
        require_approvals(self._state, permit.signed.id, clearance.holds)
        if permit.request.step == PROPOSAL_STEP:
            return Consent(), release.summary()
        record = partial(enter, self._state, permit, proposal, self.expressions)
        if session:
            return self._through_pool(session, permit, release, record)
        return release.body(permit.policy, record()), release.summary()

    def _through_pool(
        self, session: PoolSession, permit: Permit, release: Release, record: Callable[[], int]
    ) -> tuple[Body, str]:
        request, coverage = permit.request, release.covers()
        policy = permit.policy.model_copy(update={"max_rounds": session.max_rounds})
        body = release.body(policy, ledger.pool_number(coverage) if coverage else 0)
        if release.is_part:
            assert isinstance(body, Sums)  # Nothing else adds up.
            record()
            return session.share(request, body), f"its masked share of {release.summary()}"
        if assent := session.assent(request, encode_reply(Reply("", 0, b"", body)).SerializeToString()):
            return assent, "its assent, for the members alone, to the pool's answer"
        record()
        return body, f"the pool's answer: {release.summary()}"

    def _notice(self, request: SignedRequest, notice: Notice) -> tuple[Notice, str]:
        if notice.percent_read:
            policy, task = self.policy(), open_job(request.job).job.task
            if not noisy_jobs.may_tell_progress(policy, task):
                raise Refusal(Code.BUDGET_ONLY, detail="Progress would tell the size of the files.")
        return notice, f"notice: waiting ({notice.hold})" if notice.hold else f"notice: {notice.percent_read}% read"

    def _session(self, job: str, pool: Pool) -> PoolSession:
        if job not in self._sessions:
            secret = derive(self.__key.private_bytes_raw(), b"smr pool secret " + pool.id.encode())
            self._sessions[job] = PoolSession(self._state, job, self._member.identity.name, pool, secret)
        return self._sessions[job]

    def _verified_relay(self, request: SignedRequest, pool: Pool) -> tuple[dict[str, Reply], Limbs | None]:
        site, sent = self._member.identity.name, self.earlier_answer(replace(request, turn=request.turn - 1))
        if sent and (total := blind_sum_in(request.relayed)) is not None:
            return {site: open_reply(sent, pool.keys[site])}, total
        envelopes = {envelope.signer: envelope for envelope in request.relayed}
        if len(request.relayed) != len(pool.keys) or envelopes.keys() != set(pool.keys.values()):
            raise broken_protocol("they are not those of the pinned members")
        if envelopes[pool.keys[site]] != sent:
            raise broken_protocol("this site's own is not the one that it sent")
        return {name: open_reply(envelopes[key], key) for name, key in sorted(pool.keys.items())}, None

    def _redacted(self, request: SignedRequest, declined: Declined) -> Refusal:
        reason, nearest = declined.refusal.reason, ""
        column = declined.refusal.column and tellable_name(open_job(request.job).job.task, declined.refusal)
        if reason is Code.UNKNOWN_COLUMN:
            names = {column_key(name): name for name in self.policy().tellable(declined.columns)}
            nearest = next((names[key] for key in difflib.get_close_matches(column_key(column), names, 1, 0.5)), "")
        return Refusal(reason, column, nearest=nearest, why=declined.refusal.why)

    def _close_turn(self, request: SignedRequest, number: int, *, refused: bool) -> None:
        job, question = job_id(request.job), request.question
        # Only a refusal can be a second answer to a turn: it says that the turn was asked twice.
        insert = f"INSERT {'OR IGNORE ' * refused}INTO replies VALUES (?, ?, ?, ?, ?)"
        self._state.query(insert, job, request.step, request.turn, request.hash, number)
        if isinstance(question, Planned) and not request.turn:  # A refused round counts too: it tells something.
            counter = "rounds" if question.round else "totals"
            update = f"UPDATE jobs SET {counter} = {counter} + 1, plan = coalesce(plan, ?) WHERE id = ?"
            self._state.query(update, admission.plan_digest(question), job)


def _step(request: SignedRequest) -> str:
    step = "proposal" if request.step == PROPOSAL_STEP else f"step {request.step}"
    return f"{step}, turn {request.turn}: " if request.turn else f"{step}: "
