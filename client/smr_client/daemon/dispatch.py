"""Give each open job a thread, and each request to its job."""

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from queue import SimpleQueue

from smr_client.daemon.link import Connection
from smr_client.daemon.notifier import NotifyProgram
from smr_client.daemon.study_reporter import StudyReporter
from smr_client.daemon.worker import JobWorker
from smr_client.disclosure import holds
from smr_client.disclosure.gate import Gate
from smr_client.work.tables import Dataset
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.transport import backoff
from smr_common.limits import LIMITS, POOL_REVISION
from smr_common.protocol.messages import PROPOSAL_STEP
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import job_id, open_job
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Refusal
from smr_common.runtime.database import DATABASE_FAULTS, Database
from smr_common.runtime.logs import log

_COMPUTING_AT_ONCE = 2  # So that a short job can pass a long one, while memory stays bounded.


@dataclass
class _Job:
    worker: JobWorker
    requests: SimpleQueue[tuple[SignedRequest, int] | None] = field(default_factory=SimpleQueue)  # With bytes to fetch.
    unanswered: set[tuple[bytes, int]] = field(default_factory=set)
    notice: Envelope | None = None


class Dispatcher:
    def __init__(
        self, dataset: Dataset, gate: Gate, state: Database, link: Connection, notifier: NotifyProgram
    ) -> None:
        self._dataset, self._gate, self._state, self._link = dataset, gate, state, link
        self._notifier = notifier
        self._studies = StudyReporter(state, dataset, link, notifier, gate.policy)
        self._slots = threading.Semaphore(_COMPUTING_AT_ONCE)
        self._jobs: dict[str, _Job] = {}
        self._fault: SmrError | None = None  # One that a job's thread met, and that must stop the daemon.

    def hear(self, news: pb.ListenResponse) -> None:
        if self._fault:
            raise self._fault
        for name in self._jobs.keys() - set(news.open_jobs):
            job = self._jobs.pop(name)
            job.worker.closed.set()
            job.requests.put(None)
        self._studies.hear(news.study_news)
        holds.abandon_all_but(self._state, news.open_jobs)
        self._gate.forget_all_but(news.open_jobs)
        if not news.HasField("request"):
            with suppress(Refusal):  # The next job will hear of it.
                self._gate.policy()
            return
        self._gate.aggregator_revision = self._link.aggregator_revision
        try:
            request = self._gate.receive(news.request, news.turn, news.relayed)
        except SmrError as error:
            if error.code in ("storage", *DATABASE_FAULTS):
                raise  # Reconnecting, or a restart, brings the request again.
            log("request-ignored", "error", detail=error.message)
            return
        name, request = job_id(request.job), replace(request, pool_revision=news.pool_revision or POOL_REVISION)
        if name not in self._jobs and len(self._jobs) < LIMITS.open_jobs:
            self._reserve_in_order(request)
            self._jobs[name] = _Job(
                JobWorker(name, self._dataset, self._gate, self._state, self._slots, self._notifier)
            )
            threading.Thread(target=self._serve, args=(name, self._jobs[name]), daemon=True).start()
        if name in self._jobs:
            self._queue(self._jobs[name], request, news.relay_bytes)

    def _reserve_in_order(self, request: SignedRequest) -> None:
        """Jobs' threads race. Sites whose budgets went to different jobs would answer none of them."""
        with suppress(SmrError, holds.Held):  # The job's thread will meet the same.
            if request.step == PROPOSAL_STEP and not request.turn and open_job(request.job).job.task.privacy:
                self._gate.earlier_answer(request) or self._gate.admit(request)

    def close(self) -> None:
        self._notifier.close()
        for name, job in list(self._jobs.items()):
            job.worker.closed.set()
            self._dataset.cache.forget(name)

    def _queue(self, job: _Job, request: SignedRequest, relay_bytes: int) -> None:
        if (request.hash, request.turn) not in job.unanswered:
            job.unanswered.add((request.hash, request.turn))
            job.requests.put((request, relay_bytes))
        elif notice := job.notice:  # The aggregator may have restarted, and forgotten why we wait.
            self._link.mention(notice)

    def _serve(self, name: str, job: _Job) -> None:
        def notify(notice: Envelope) -> None:
            job.notice = notice
            self._link.mention(notice)

        while queued := job.requests.get():
            request, relay_bytes = queued
            for pause in backoff(30.0):
                try:
                    if relay_bytes and not request.relayed:
                        request = self._link.with_relay(name, request, relay_bytes, job.worker.closed)
                    if reply := job.worker.answer(request, notify, lambda: not job.requests.empty()):
                        self._link.deliver(name, reply, job.worker.closed)
                        log("answered", job=name, step=request.step, bytes=reply.ByteSize())
                except (SmrError, holds.Held) as error:
                    # What cannot be logged is not sent. A full disk may clear, and a changed policy is read anew.
                    log("not-answered", "error", job=name, step=request.step, detail=str(error))
                    if isinstance(error, SmrError):
                        self._link.report(error)
                    if isinstance(error, SmrError) and error.code in ("ledger-lost", *DATABASE_FAULTS):
                        self._fault = error
                    rejected = isinstance(error, SmrError) and error.code in ("rejected", "limit")
                    if not rejected and not job.worker.closed.wait(pause):
                        continue
                break
            job.notice = None
            job.unanswered.discard((request.hash, request.turn))
        self._dataset.cache.forget(name)
