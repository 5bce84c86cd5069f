"""Work out the answer to one request."""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial

from smr_client.disclosure import holds
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.gate import Declined, Gate, Proposed
from smr_client.disclosure.noisy_jobs import may_tell_progress
from smr_client.disclosure.releases import Release
from smr_client.disclosure.state import JobMemory, recall
from smr_client.party import NotYetAdded
from smr_client.pipeline import Pipeline
from smr_client.work.guard import Guard
from smr_client.work.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.protocol.messages import Notice, Planned
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import open_job
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import DATABASE_FAULTS, Database
from smr_common.runtime.logs import log

_POLL_SECONDS = 0.25
_NOTICE_SECONDS = 2.0


class JobWorker:
    """One job's requests, taken one at a time. All that it holds can be made again after a restart."""

    def __init__(self, job: str, dataset: Dataset, gate: Gate, state: Database, slots: threading.Semaphore) -> None:
        self.closed = threading.Event()
        self._job = job
        self._dataset, self._gate, self._state, self._slots = dataset, gate, state, slots
        self._open: tuple[FolderTable, Pipeline] | None = None
        self._guard: Guard | None = None

    def answer(self, request: SignedRequest, notify: Callable[[Envelope], None]) -> Envelope | None:
        """Return the signed answer, or None if the job ends first."""
        while not self.closed.is_set():
            try:
                return self._gate.earlier_answer(request) or self._compute(request, notify)
            except holds.Held as hold:
                self._wait(request, hold, notify)
                continue
            except Refusal as refused:
                refusal = refused
            except Exception as error:
                if isinstance(error, SmrError) and error.code == "storage":
                    raise
                if isinstance(error, SmrError):  # Such as a plan with too many coefficients.
                    code = Code.INTERNAL_ERROR if error.code in DATABASE_FAULTS else Code.BAD_REQUEST
                    refusal = Refusal(code, detail=str(error))
                else:
                    refusal = Refusal(Code.INTERNAL_ERROR, detail=traceback.format_exc())
            if not self.closed.is_set():
                log(
                    "refused", "warning", job=self._job, code=refusal.code, column=refusal.column, detail=refusal.detail
                )
                return self._gate.release(request, Declined(refusal, self._open[0].names() if self._open else ()))
        return None

    def _wait(self, request: SignedRequest, hold: holds.Held, notify: Callable[[Envelope], None]) -> None:
        holds.put_on_hold(self._state, open_job(request.job), hold)
        log("held", job=self._job, reason=hold.reason, detail=hold.detail, next="smr-client pending")
        notify(self._gate.release(request, Notice(hold.reason)))
        while not holds.is_decided(self._state, self._job, hold):
            if self.closed.wait(_POLL_SECONDS):
                return
        notify(self._gate.release(request, Notice()))

    def _compute(self, request: SignedRequest, notify: Callable[[Envelope], None]) -> Envelope:
        permit = self._gate.admit(request)
        # How far a read has come would tell the size of a member's files.
        quiet = permit.pool or not may_tell_progress(permit.policy, permit.signed.job.task)
        with self._slots, nullcontext() if quiet else self._reporting(request, notify):
            try:
                proposed = self._propose(permit)
            except FileNotFoundError:  # The cache was deleted, or emptied because the files changed.
                self._open = None
                proposed = self._propose(permit)
        return self._gate.release(request, proposed)

    @contextmanager
    def _reporting(self, request: SignedRequest, notify: Callable[[Envelope], None]) -> Iterator[None]:
        """Tell the analyst how a long read is going. A notice of 0 says that it is over."""
        done = threading.Event()

        def report() -> None:
            told = 0
            while not done.wait(_NOTICE_SECONDS):
                if (percent := int(100 * self._dataset.cache.share_read()) % 100) != told:
                    log("reading", job=self._job, percent=(told := percent) or 100)
                    with suppress(SmrError):
                        notify(self._gate.release(request, Notice(percent_read=percent)))

        threading.Thread(target=report, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _propose(self, permit: Permit) -> Proposed:
        release: Release | NotYetAdded
        findings, question = None, permit.request.question
        try:
            if self._open is None:
                party, memory = self._gate.party(permit), recall(self._state, self._job)
                with_noise = bool(permit.signed.job.task.privacy or permit.policy.privacy_budget)
                snapshot = self._dataset.snapshot(memory.files, cell_by_cell=with_noise)
                table = FolderTable(self._dataset, snapshot, self._job)
                job = permit.signed.job
                self._open = table, Pipeline(job.task, table, party, memory.work, job.check_texts)
                if permit.signed.job.task.is_guarded:
                    files = tuple(table.snapshot.versions.items())
                    self._guard = Guard(permit.signed, table, files, party, self._gate.expressions)
            compute = partial(self._open[1].compute, permit.request.step, question, permit.rules)
            if self._guard and not isinstance(question, Planned):
                release, findings = self._guard.beside(compute, question, permit.policy)
            else:
                release = compute()
        except NotYetAdded as wanted:
            release = wanted
        if self._open is None:
            return Proposed(permit, release, recall(self._state, self._job))
        table, pipeline = self._open
        return Proposed(permit, release, JobMemory(table.snapshot.versions, pipeline.work.memory), findings)
