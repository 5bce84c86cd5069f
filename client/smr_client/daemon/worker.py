"""Work out the answer to one request."""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial

from smr_client.cache.contents import contents_of
from smr_client.daemon.notifier import NotifyProgram
from smr_client.disclosure import holds, refusal_count, studies
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.asked_jobs import asked_job
from smr_client.disclosure.bookkeeping import note_held
from smr_client.disclosure.gate import Declined, Gate, Proposed
from smr_client.disclosure.noisy_jobs import may_tell_progress
from smr_client.disclosure.releases import Release
from smr_client.disclosure.state import JobMemory, recall
from smr_client.party import NotYetAdded
from smr_client.pipeline import Pipeline
from smr_client.work.guard import Guard
from smr_client.work.row_differences import difference_of
from smr_client.work.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.protocol.messages import Notice, Planned
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import SignedJob, open_job
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import DATABASE_FAULTS, Database
from smr_common.runtime.logs import log

_POLL_SECONDS = 0.25
_NOTICE_SECONDS = 2.0


class JobWorker:
    """One job's requests, taken one at a time. All that it holds can be made again after a restart."""

    def __init__(
        self,
        job: str,
        dataset: Dataset,
        gate: Gate,
        state: Database,
        slots: threading.Semaphore,
        notifier: NotifyProgram | None = None,
    ) -> None:
        self.closed = threading.Event()
        self._job, self._notifier = job, notifier
        self._dataset, self._gate, self._state, self._slots = dataset, gate, state, slots
        self._open: tuple[FolderTable, Pipeline] | None = None
        self._guard: Guard | None = None
        self._permit: Permit | None = None  # Of the request at hand, once it is admitted.

    def answer(
        self, request: SignedRequest, notify: Callable[[Envelope], None], is_overtaken: Callable[[], bool] = bool
    ) -> Envelope | None:
        """Return the signed answer, or None if the job ends first, or if another request comes while it is held.

        An aggregator that has restarted asks for a pool's earlier turns again, and only then for the one that is held.
        """
        while not self.closed.is_set():
            self._permit = None
            outcome = self._attempt(request, notify)
            if isinstance(outcome, Envelope):
                return outcome
            outcome = self._counted(outcome)
            if isinstance(outcome, holds.Held):
                if not self._wait(request, outcome, notify, is_overtaken):
                    break
            elif not self.closed.is_set():
                log(
                    "refused", "warning", job=self._job, code=outcome.code, column=outcome.column, detail=outcome.detail
                )
                return self._gate.release(request, Declined(outcome, self._open[0].names() if self._open else ()))
        return None

    def _attempt(self, request: SignedRequest, notify: Callable[[Envelope], None]) -> Envelope | holds.Held | Refusal:
        try:
            return self._gate.earlier_answer(request) or self._compute(request, notify)
        except (holds.Held, Refusal) as outcome:
            return outcome
        except SmrError as error:  # Such as a plan with too many coefficients.
            if error.code == "storage":
                raise
            return Refusal(
                Code.INTERNAL_ERROR if error.code in DATABASE_FAULTS else Code.BAD_REQUEST, detail=str(error)
            )
        except Exception:
            return Refusal(Code.INTERNAL_ERROR, detail=traceback.format_exc())

    def _counted(self, outcome: holds.Held | Refusal) -> holds.Held | Refusal:
        """Return what the analyst may hear. It counts even if the job has ended: another member may have refused."""
        try:
            if permit := self._permit:
                refusal_count.count(self._state, permit.policy, permit.signed, permit.request.question, outcome)
        except (holds.Held, Refusal) as instead:
            return instead
        return outcome

    def _explain(self, signed: SignedJob, hold: holds.Held) -> None:
        """Find the columns and the people by which the job's rows differ from an earlier job's."""
        if hold.reason is not Hold.SIMILAR_ROWS or hold.columns or not (self._open and self._permit):
            return
        table, pipeline = self._open
        if not (earlier := asked_job(self._state, hold.earlier)):
            return
        least = self._permit.rules.min_cell_rows
        try:
            with self._slots:
                found = difference_of(signed.job.task, earlier.task, table, pipeline.party.site, least)
        except Exception as error:  # As when the files have lost a column of the earlier job's. The hold stands anyway.
            log("hold-unexplained", "warning", job=self._job, detail=str(error))
            return
        are_same_files = recall(self._state, hold.earlier).files == table.snapshot.versions
        hold.columns = found.columns if found.people or are_same_files else ()
        if hold.own_people is None and (found.people or are_same_files):
            hold.own_people = found.people

    def _wait(
        self,
        request: SignedRequest,
        hold: holds.Held,
        notify: Callable[[Envelope], None],
        is_overtaken: Callable[[], bool],
    ) -> bool:
        """Return whether the operator has decided."""
        signed = open_job(request.job)
        for each in (hold, *hold.others):
            self._explain(signed, each)
        is_told = signed.job.study and holds.waiting_in_study(self._state, signed.job.study.study)  # Once a decision.
        if holds.put_on_hold(self._state, signed, hold) and self._notifier and not is_told:
            with suppress(Refusal):  # The policy has just been broken, which the next job will hear of.
                self._notifier.tell(self._gate.policy().notify, signed, hold)
        log("held", job=self._job, reason=hold.reason, detail=hold.detail, next="smr-client pending")
        notify(self._gate.release(request, Notice(hold.reason)))
        while not holds.is_decided(self._state, self._job, hold):
            if self.closed.wait(_POLL_SECONDS) or is_overtaken():
                return False
        notify(self._gate.release(request, Notice()))
        return True

    def _compute(self, request: SignedRequest, notify: Callable[[Envelope], None]) -> Envelope:
        permit = self._permit = self._gate.admit(request)
        holds.drop_needless(self._state, self._job)
        # How far a read has come would tell the size of a member's files.
        quiet = permit.pool or not may_tell_progress(permit.policy, permit.signed.job.task)
        with self._slots, nullcontext() if quiet else self._reporting(request, notify):
            try:
                proposed = self._propose(permit)
            except FileNotFoundError:  # The cache was deleted, or emptied because the files changed.
                self._open = None
                proposed = self._propose(permit)
        try:
            return self._gate.release(request, proposed)
        except holds.Held:
            if permit.study and isinstance(proposed.release, Release):
                note_held(self._state, self._job, proposed.release, proposed.findings)
            raise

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
                party.seed = self._gate.seed
                with_noise = bool(permit.signed.job.task.privacy or permit.policy.privacy_budget)
                snapshot = self._dataset.snapshot(memory.files, cell_by_cell=with_noise, job=self._job)
                if permit.study:
                    studies.require_reviewed_files(self._state, permit.study, contents_of(snapshot.folder))
                    own_unit = snapshot.folder.settings.unit
                    studies.check_unit(permit.study, own_unit, permit.policy, permit.signed.job.task)
                    snapshot = replace(snapshot, study_unit=permit.study.plan.unit)
                table = FolderTable(self._dataset, snapshot, self._job)
                job = permit.signed.job
                self._open = table, Pipeline(job.task, table, party, memory.work, job)
                if permit.signed.job.task.is_guarded:
                    self._guard = Guard.of(permit.signed, table, party, self._gate.expressions)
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
