"""One open job: it feeds the rounds from the store first and from the sites next, so a restart just replays it."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.transport import backoff
from smr_common.limits import REVISION
from smr_common.protocol.messages import (
    PROPOSAL_STEP,
    Answer,
    Consent,
    Description,
    Notice,
    Planned,
    Propose,
    Question,
    Reply,
    name_of,
)
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import open_job
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request, sign_request
from smr_common.runtime.logs import log
from smr_server._results.result import Result
from smr_server._rounds.dialogue import Exchange, Parties, advance, ends_job, start_rounds
from smr_server._rounds.validation import validate
from smr_server._service import metrics
from smr_server._service.authority import Authority
from smr_server._service.job_store import REQUEST, JobStore, StoredJob
from smr_server._service.registry import Enrolled

Stored = TypeVar("Stored")
# After one refusal, wait for others so that the analyst hears them all: briefly for any, longer for those at work.
_GRACE_SECONDS, _WORKING_SECONDS = 1.0, 60.0


class Notifier:
    """Wakes everyone who took `next` before it fired."""

    def __init__(self) -> None:
        self.next = asyncio.Event()

    def fire(self) -> None:
        self.next, fired = asyncio.Event(), self.next
        fired.set()


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


class RunningJob:
    def __init__(
        self,
        stored: StoredJob,
        store: JobStore,
        authority: Authority,
        news: Notifier,
        obstacle: Callable[[str], str | None],
    ) -> None:
        """`obstacle` says what, if anything, keeps a site from answering."""
        self._obstacle = obstacle
        self.stored = stored
        self.job = open_job(stored.envelope).job
        self.request: SignedRequest | None = None  # Set while sites are awaited.
        self.changed = Notifier()
        self._store, self._authority, self._news = store, authority, news
        self._step = -1
        self._answers: dict[str, Answer] = {}
        self._sizes: dict[str, int] = {}
        self._notices: dict[str, Notice] = {}
        self._rows: dict[str, int] = {}
        self._stage = "starting"
        self._trouble = ""

    def awaits(self, site: str) -> bool:
        return self.request is not None and site in self.stored.site_keys and site not in self._answers

    def request_for(self, site: Enrolled) -> SignedRequest | None:
        """A site of the first revision knows no proposal. It takes part as it always did."""
        if self.request and self.request.step == PROPOSAL_STEP and site.revision < REVISION and self.awaits(site.name):
            self._answers[site.name] = Consent()
            self.changed.fire()
        return self.request if self.awaits(site.name) else None

    def status(self) -> tuple[str, list[pb.Wait]]:
        waits = []
        for site in self._awaited():
            notice = self._notices.get(site, Notice())
            if trouble := self._obstacle(site):
                reason = trouble
            elif notice.hold:
                reason = f"needs its operator's approval: {notice.hold.cause}"
            else:
                reason = f"reading its files, {notice.percent_read}%" if notice.percent_read else "computing"
            waits.append(pb.Wait(site=site, reason=reason, held=notice.hold is not None))
        return self._trouble or self._stage, waits

    async def durably(self, write: Callable[[], Stored]) -> Stored:
        """Keep trying: a job must outlast a full disk."""
        pauses = backoff(5.0)
        while True:
            try:
                result = await asyncio.to_thread(write)
            except SmrError as error:
                if error.code != "storage":
                    raise
                self.report_trouble(error)
                await asyncio.sleep(next(pauses))
            else:
                self._trouble = ""
                return result

    def report_trouble(self, error: SmrError) -> None:
        if not self._trouble:
            log("storage-failed", "error", job=self.stored.id, detail=error.message)
        self._trouble = f"paused at the aggregator ({error.message})"
        self.changed.fire()

    async def run(self) -> Result:
        parties = Parties(self.stored.id, self.stored.min_block_rows)
        if self.job.task.reads_rows and not await self.durably(lambda: self._store.message(self.stored.id, 0, REQUEST)):
            await self._propose(parties)
        dialogue = start_rounds(self.job.task, parties)
        exchange = None
        while not isinstance(question := await asyncio.to_thread(advance, dialogue, exchange), Result):
            exchange = await self._exchange(question)
        return question

    async def _propose(self, parties: Parties) -> None:
        """Ask every site before any tells a count. Nothing is stored: after a restart they are simply asked again."""
        question = Propose(self.stored.min_block_rows)
        self._answers, self._notices = {}, {}
        await self._collect(sign_request(self.stored.envelope, PROPOSAL_STEP, question, self._authority.signing_key))
        parties.fail_on(self._answers)

    async def _exchange(self, question: Question) -> Exchange:
        request, stored = await self.durably(lambda: self._issue(self._step + 1, question))
        self._step, self._answers, self._sizes, self._notices = request.step, {}, {}, {}
        for site, (reply, size) in stored.items():
            self._note(site, reply, size)
        await self._collect(request)
        return Exchange(request.question, dict(self._answers), dict(self._sizes))

    async def _collect(self, request: SignedRequest) -> None:
        question = request.question
        self._stage = self.job.task.first_stage
        if isinstance(question, Planned):
            self._stage = name_of(question) if question.round else "final sums" if self._step > 1 else "sums"
        self.request = request
        self._news.fire()
        self.changed.fire()
        while self._awaited() and not any(ends_job(question, answer) for answer in self._answers.values()):
            await self.changed.next.wait()
        refused = time.monotonic()
        while (awaited := self._awaited()) and time.monotonic() - refused < (
            _WORKING_SECONDS if any(map(self._is_working, awaited)) else _GRACE_SECONDS
        ):
            await wait_for(self.changed.next, _GRACE_SECONDS)
        self.request = None

    def _awaited(self) -> list[str]:
        return list(filter(self.awaits, self.job.sites))

    def _is_working(self, site: str) -> bool:
        return not self._obstacle(site) and not self._notices.get(site, Notice()).hold

    def _issue(self, step: int, question: Question) -> tuple[SignedRequest, dict[str, tuple[Reply, int]]]:
        """Return the step's request, and such replies to it as were stored before a restart."""
        job = self.stored.id
        if (earlier := self._store.message(job, step, REQUEST)) is None:
            request = sign_request(self.stored.envelope, step, question, self._authority.signing_key)
            self._store.put(job, step, REQUEST, request.envelope)
            return request, {}
        keys = self.stored.site_keys
        envelopes = {site: envelope for site in keys if (envelope := self._store.message(job, step, site))}
        replies = {site: (open_reply(e, keys[site]), e.ByteSize()) for site, e in envelopes.items()}
        return open_request(earlier, self._authority.public_key), replies

    async def take(self, site: str, reply: Reply, envelope: Envelope) -> None:
        """Validate and store a reply whose signature is verified. One that is no longer needed is ignored."""
        request, proposal = self.request, reply.step == PROPOSAL_STEP
        if proposal:
            if request is None or request.step != PROPOSAL_STEP or site in self._answers:
                return
        elif reply.step > self._step:  # Only while the job is replayed after a restart, or from a faulty site.
            if await asyncio.to_thread(self._store.message, self.stored.id, reply.step, REQUEST):
                raise SmrError("unreachable", "The job is being resumed. Send the reply again.")
        elif request is None or reply.step < self._step or site in self._answers:
            return
        if request is None:
            raise SmrError("rejected", "a reply to another request: none is open")
        await asyncio.to_thread(validate, reply, self.stored.id, self.job.task, request, self._rows.get(site, 0))
        if not proposal and not isinstance(reply.body, Notice):
            await asyncio.to_thread(self._store.put, self.stored.id, reply.step, site, envelope)
            metrics.REPLY_BYTES.inc(envelope.ByteSize())
            self._trouble = ""
        if self.request is request:
            self._note(site, reply, envelope.ByteSize())
            self.changed.fire()

    def _note(self, site: str, reply: Reply, size: int) -> None:
        if isinstance(reply.body, Notice):
            self._notices[site] = reply.body
            return
        self._answers[site], self._sizes[site] = reply.body, size
        if isinstance(reply.body, Description):
            self._rows[site] = reply.body.rows
