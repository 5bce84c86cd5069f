"""The only way out of a site. No other module can load the signing key, and the aggregator takes only
what that key signed.

A request takes one path: `receive` and `admit`, then the pipeline proposes a release, then `release`.

Invariants:
- A request counts only if the aggregator signed it and `admission` finds the analyst's job sound, under the
  policy as it stands when the answer is released.
- An answer leaves only after its own `review` under the rules, and after the ledger, whatever the kind of job.
- A refusal leaves as a code, a name that the job itself spelt, and at most one permitted column name.
- Each message is committed to the audit log before it is handed over, in one transaction with all that the
  site must remember about it. Each step of a job has one answer, for ever.
"""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from smr_client.disclosure import admission, audit, ledger
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.policy import FILE_NAME, load_policy
from smr_client.disclosure.releases import Release
from smr_client.disclosure.state import JobMemory, remember
from smr_common.errors import SmrError
from smr_common.formula.columns import column_key
from smr_common.identity.membership import Member
from smr_common.identity.signing_keys import ensure_signing_key, load_signing_key
from smr_common.limits import REVISION
from smr_common.protocol.messages import PROPOSAL_STEP, Answer, Describe, Notice, Planned, Reply, name_of
from smr_common.protocol.wire.envelopes import Envelope, seal
from smr_common.protocol.wire.jobs import job_id, open_job
from smr_common.protocol.wire.replies import encode_reply, open_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request
from smr_common.refusals import RELEASED_CODE, RELEASED_HOLD, Code, Refusal
from smr_common.runtime.database import Database


@dataclass(frozen=True)
class Proposed:
    permit: Permit
    release: Release
    memory: JobMemory


@dataclass(frozen=True)
class Declined:
    refusal: Refusal
    columns: Sequence[str] = ()  # The site's own, from which an unknown column's nearest match is taken.


def public_key(folder: Path, *, create: bool = False) -> bytes:
    return ensure_signing_key(folder) if create else load_signing_key(folder).public_key().public_bytes_raw()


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
        self.__key = load_signing_key(member.folder)

    def receive(self, envelope: Envelope) -> SignedRequest:
        """Verify the aggregator's signature, and log the request."""
        try:
            request = open_request(envelope, self._member.aggregator_key)
        except SmrError as error:
            audit.record(self._state, "decision", "", f"ignored a request: {error}")
            raise
        text = _step(request) + name_of(request.question)
        audit.record(self._state, "request", job_id(request.job), text, envelope.SerializeToString())
        return request

    def earlier_answer(self, request: SignedRequest) -> Envelope | None:
        sql = """SELECT request_hash, message FROM replies JOIN audit ON number = audit_number
            WHERE replies.job = ? AND step = ?"""
        row = self._state.one(sql, job_id(request.job), request.step)
        if row and row[0] != request.hash:
            raise Refusal(Code.BAD_REQUEST, detail=f"Step {request.step} was asked before in other words.")
        return Envelope.FromString(row[1]) if row else None

    def admit(self, request: SignedRequest) -> Permit:
        return admission.admit(self._state, self._member.identity, load_policy(self._policy_path), request)

    def release(self, request: SignedRequest, outgoing: Proposed | Declined | Notice) -> Envelope:
        """Check, record and sign. Raise `Refusal` or `Held`, with nothing recorded, if a proposal may not leave."""
        job = job_id(request.job)
        body: Answer | Notice
        with self._state.transaction():
            match outgoing:
                case Proposed():
                    body, text = self._checked(outgoing)
                case Declined():
                    audit.record(self._state, "decision", job, f"refused {outgoing.refusal}")
                    body, text = self._redacted(request, outgoing), f"refusal {outgoing.refusal.reason}"
                case Notice(hold, percent):
                    known = RELEASED_HOLD.get(hold, hold) if hold and self.aggregator_revision < REVISION else hold
                    body, text = (
                        Notice(known, percent),
                        f"notice: waiting ({hold})" if hold else f"notice: {percent}% read",
                    )
            envelope = seal(encode_reply(Reply(job, request.step, request.hash, body)), self.__key)
            number = audit.record(self._state, "release", job, _step(request) + text, envelope.SerializeToString())
            if not isinstance(body, Notice):
                self._close_step(request, body, number)
        return envelope

    def _checked(self, proposed: Proposed) -> tuple[Answer, str]:
        permit, release = replace(proposed.permit, policy=load_policy(self._policy_path)), proposed.release
        admission.check_policy(self._state, self._member.identity, permit)
        release.review(rules := permit.rules)
        job, row_set = permit.signed.id, 0
        if coverage := release.covers():
            if permit.request.step == PROPOSAL_STEP:
                ledger.review(self._state, job, coverage, rules.min_cell_rows)
            else:
                row_set = ledger.enter(self._state, job, coverage, rules.min_cell_rows)
        remember(self._state, job, proposed.memory)
        return release.body(permit.policy, row_set), release.summary()

    def _redacted(self, request: SignedRequest, declined: Declined) -> Refusal:
        reason, column, nearest = declined.refusal.reason, declined.refusal.column, ""
        if column and column not in open_job(request.job).job.task.spellings():
            column = ""
        if reason is Code.UNKNOWN_COLUMN:
            names = {column_key(name): name for name in load_policy(self._policy_path).tellable(declined.columns)}
            nearest = next((names[key] for key in difflib.get_close_matches(column_key(column), names, 1, 0.5)), "")
        known = RELEASED_CODE.get(reason, reason) if self.aggregator_revision < REVISION else reason
        return Refusal(known, column, nearest=nearest)

    def _close_step(self, request: SignedRequest, body: Answer, number: int) -> None:
        job, question, refused = job_id(request.job), request.question, isinstance(body, Refusal)
        # Only a refusal can be a second answer to a step: it says that the step was asked twice.
        insert = f"INSERT {'OR IGNORE ' * refused}INTO replies VALUES (?, ?, 0, ?, ?)"
        self._state.query(insert, job, request.step, request.hash, number)
        if isinstance(question, Planned):  # A refused round counts too, since a refusal tells something.
            counter = "rounds" if question.round else "totals"
            update = f"UPDATE jobs SET {counter} = {counter} + 1, plan = coalesce(plan, ?) WHERE id = ?"
            self._state.query(update, admission.plan_digest(question), job)
        elif isinstance(question, Describe) and not refused:
            self._state.query("UPDATE jobs SET described = 1 WHERE id = ?", job)


def _step(request: SignedRequest) -> str:
    return "" if request.step == PROPOSAL_STEP else f"step {request.step}: "
