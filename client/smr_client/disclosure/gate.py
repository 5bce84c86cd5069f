"""The only way out of a site. No other module can load the signing key, and the aggregator takes only
what that key signed.

Invariants:
- A request counts only if the aggregator signed it and `admission` finds the analyst's job sound, under the
  policy as it stands when the answer is released.
- Levels and counts leave only after `Rules.check_survey` and the ledger; sums leave only after
  `Rules.check_release`, whatever the method and the partition.
- A refusal leaves as a code, a name that the job itself spelt, and at most one permitted column name.
- Each message is committed to the audit log before it is handed over, in one transaction with all that the
  site must remember about it. Each step of a job has one answer, for ever.
"""

import difflib
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from smr_client.blocks.blocking import BlockMemory
from smr_client.design.survey import Survey
from smr_client.disclosure import admission, audit, ledger
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.policy import FILE_NAME, load_policy
from smr_client.disclosure.rules import Grounds, Rules
from smr_common.errors import SmrError
from smr_common.formula.columns import Kind, column_key
from smr_common.identity.membership import Member
from smr_common.identity.signing_keys import ensure_signing_key, load_signing_key
from smr_common.limits import LIMITS
from smr_common.protocol.messages import Answer, Catalogue, Describe, Notice, Reply, Represent, Summary, Totals
from smr_common.protocol.wire.envelopes import Envelope, seal
from smr_common.protocol.wire.jobs import job_id, open_job
from smr_common.protocol.wire.replies import encode_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database


def public_key(folder: Path, *, create: bool = False) -> bytes:
    return ensure_signing_key(folder) if create else load_signing_key(folder).public_key().public_bytes_raw()


def review(rules: Rules, body: Summary | Totals, grounds: Grounds) -> None:
    """Raise `Refusal` unless these sums may leave. `preview` uses this too."""
    rules.check_release(grounds)
    if not body.is_finite():
        raise Refusal(Code.NOT_FINITE, detail="A sum overflowed. Rescale the columns.")
    if isinstance(body, Summary):
        table = body.representatives
        checked = np.array_equal(table.records_in_blocks(), grounds.tally.sums["rows"])
        if not checked or table.records.min() < rules.min_block_rows:
            raise Refusal(Code.INTERNAL_ERROR, detail="The representatives are not those of the checked blocks.")


class Gate:
    def __init__(self, home: Path, member: Member, state: Database) -> None:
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
        question = request.question
        what = f"round {question.round}" if isinstance(question, Represent) else type(question).__name__.lower()
        audit.record(
            self._state, "request", job_id(request.job), f"step {request.step}: {what}", envelope.SerializeToString()
        )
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

    def release_catalogue(self, request: SignedRequest, kinds: dict[str, Kind]) -> Envelope:
        with self._state.transaction():
            permitted = self._tellable(self.admit(request), kinds)
            return self._answer(
                request, Catalogue({name: kinds[name] for name in permitted}), f"{len(permitted)} column names"
            )

    def release_description(
        self, request: SignedRequest, survey: Survey, coverage: ledger.Coverage, files: dict[str, str]
    ) -> Envelope:
        with self._state.transaction():
            permit = self.admit(request)
            permit.rules.check_survey(survey)
            row_set = ledger.enter(self._state, permit.signed.id, coverage, permit.rules.min_cell_rows)
            self._state.query("UPDATE jobs SET files = ? WHERE id = ?", json.dumps(files), permit.signed.id)
            description = survey.description(permit.policy.max_rounds, row_set)
            return self._answer(request, description, f"kinds, levels and the count of {survey.rows} rows")

    def release_sums(
        self, request: SignedRequest, body: Summary | Totals, grounds: Grounds, blocks: BlockMemory
    ) -> Envelope:
        with self._state.transaction():
            permit = self.admit(request)
            review(permit.rules, body, grounds)
            self._state.query("UPDATE jobs SET blocks = ? WHERE id = ?", json.dumps(vars(blocks)), permit.signed.id)
            if isinstance(body, Totals):
                return self._answer(request, body, "four sums over the site")
            sizes = grounds.tally.sums["rows"]
            text = f"{len(body.representatives)} representatives of {len(sizes)} blocks of {sizes.min():.0f}+ rows"
            return self._answer(request, body, text)

    def release_refusal(self, request: SignedRequest, refusal: Refusal, columns: Iterable[str] = ()) -> Envelope:
        """`columns` are the site's column names, from which an unknown column's nearest match is taken."""
        column = nearest = ""
        if refusal.column and (fit := open_job(request.job).job.fit) and refusal.column in fit.spellings():
            column = refusal.column
        if refusal.reason is Code.UNKNOWN_COLUMN:
            names = {column_key(name): name for name in self._tellable(self.admit(request), columns)}
            nearest = next((names[key] for key in difflib.get_close_matches(column_key(column), names, 1, 0.5)), "")
        with self._state.transaction():
            audit.record(self._state, "decision", job_id(request.job), f"refused {refusal}")
            return self._answer(request, Refusal(refusal.reason, column, nearest=nearest), f"refusal {refusal.reason}")

    def release_notice(self, request: SignedRequest, notice: Notice) -> Envelope:
        text = f"notice: waiting ({notice.hold})" if notice.hold else f"notice: {notice.percent_read}% read"
        return self._sign(request, notice, text)[0]

    @staticmethod
    def _tellable(permit: Permit, columns: Iterable[str]) -> list[str]:
        names = [name for name in columns if permit.policy.permits(name) and len(name) <= LIMITS.label_characters]
        return names[: LIMITS.columns]

    def _answer(self, request: SignedRequest, body: Answer, text: str) -> Envelope:
        job, question = job_id(request.job), request.question
        envelope, number = self._sign(request, body, text)
        # Only a refusal can be a second answer to a step: it says that the step was asked twice.
        verb = "INSERT OR IGNORE" if isinstance(body, Refusal) else "INSERT"
        self._state.query(f"{verb} INTO replies VALUES (?, ?, ?, ?)", job, request.step, request.hash, number)
        if not isinstance(question, Describe):  # A refused round counts too, since a refusal tells something.
            counter = "rounds" if isinstance(question, Represent) else "totals"
            update = f"UPDATE jobs SET {counter} = {counter} + 1, plan = coalesce(plan, ?) WHERE id = ?"
            self._state.query(update, admission.plan_digest(question), job)
        return envelope

    def _sign(self, request: SignedRequest, body: Answer | Notice, text: str) -> tuple[Envelope, int]:
        job = job_id(request.job)
        envelope = seal(encode_reply(Reply(job, request.step, request.hash, body)), self.__key)
        return envelope, audit.record(
            self._state, "release", job, f"step {request.step}: {text}", envelope.SerializeToString()
        )
