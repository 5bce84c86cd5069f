"""One open job: it feeds the rounds from the store first and from the sites next, so a restart just replays it."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.transport import backoff
from smr_common.limits import POOL_REVISION
from smr_common.protocol.commands import name_unusual
from smr_common.protocol.messages import (
    PROPOSAL_STEP,
    Consent,
    Description,
    Notice,
    Planned,
    Propose,
    Question,
    Reply,
    ends_job,
    name_of,
)
from smr_common.protocol.wire.envelopes import Envelope, rejected
from smr_common.protocol.wire.jobs import open_job
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import SignedRequest, open_request, sign_request
from smr_common.refusals import Hold
from smr_common.runtime.logs import log
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.advice import group_advice
from smr_server._rounds.collection import Collection, parties_of
from smr_server._rounds.dialogue import Exchange, Parties, advance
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
        self._collection: Collection | None = None  # Set while sites are awaited.
        self._parties = parties_of(self.job.sites, stored.pools)
        self.changed = Notifier()
        self._store, self._authority, self._news = store, authority, news
        self._step = -1
        self._rows: dict[str, int] = {}
        self._stage, self._had_round = "starting", False
        self._trouble = ""
        self.is_described = False  # Whether step 0 is over.
        self.pool_revisions: dict[tuple[str, ...], int] = {}  # By members, as of the job's first relay.
        self._relays: dict[str, tuple[int, bytes]] = {}  # By pool: the open turn, and its messages.

    def close(self) -> None:
        self._collection, self._relays = None, {}

    def relay_for(self, site: Enrolled, step: int, turn: int) -> bytes:
        """Return the members' messages for a turn as one message, or nothing if that turn is not open."""
        collection = self._collection
        if collection is None and step >= self._step:
            raise SmrError("unreachable", "The job is being resumed. Ask again.")
        request = collection.request_for(site.name) if collection else None
        if collection is None or request is None or (request.step, request.turn) != (step, turn):
            return b""
        party = collection.party_of[site.name]
        if self._relays.get(party, (None,))[0] != turn:
            self._relays[party] = turn, pb.ListenResponse(relayed=request.relayed).SerializeToString()
        return self._relays[party][1]

    def request_for(self, site: Enrolled) -> SignedRequest | None:
        """A site of the first revision knows no proposal. It takes part as it always did."""
        collection = self._collection
        if collection is None or not collection.awaits(site.name):
            return None
        if collection.request.step == PROPOSAL_STEP and site.revision < POOL_REVISION:
            collection.settle(site.name, Consent(), {})
            self.changed.fire()
            return None
        return collection.request_for(site.name)

    def status(self) -> tuple[str, list[pb.Wait]]:
        waits = []
        for site in self._awaited():
            notice = self._notice(site)
            if trouble := self._obstacle(site):
                reason = trouble
            elif notice.hold:
                reason = f"needs its operator's approval: {notice.hold.cause}"
                reason += self._unusual if notice.hold is Hold.UNUSUAL_EXPRESSION else ""
            else:
                reason = f"reading its files, {notice.percent_read}%" if notice.percent_read else "computing"
            waits.append(pb.Wait(site=site, reason=reason, held=notice.hold is not None, hold=notice.hold or ""))
        return self._trouble or self._stage, waits

    @property
    def is_held(self) -> bool:
        return any(self._notice(site).hold for site in self._awaited())

    @cached_property
    def _unusual(self) -> str:
        return f". Unusual: {parts}" if (parts := name_unusual(self.job)) else ""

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

    async def run(self, analyst_revision: int) -> Result:
        revision = max(analyst_revision, self.job.task.revision)
        parties = Parties(self.stored.id, self.stored.min_block_rows, self.stored.pools, revision)
        if self.job.task.reads_rows and not await self.durably(lambda: self._store.message(self.stored.id, 0, REQUEST)):
            await self._propose(parties)
        dialogue = start_rounds(self.job.task, parties)
        exchange = None
        while not isinstance(question := await asyncio.to_thread(advance, dialogue, exchange), Result):
            exchange = await self._exchange(question)
        return question.for_revision(revision)

    async def _propose(self, parties: Parties) -> None:
        """Ask every site before any tells a count. Nothing is stored: after a restart they are simply asked again."""
        question = Propose(self.stored.min_block_rows)
        request = sign_request(self.stored.envelope, PROPOSAL_STEP, question, self._authority.signing_key)
        with group_advice(self.job.task):
            parties.fail_on((await self._collect(self._collection_for(request))).answers)

    async def _exchange(self, question: Question) -> Exchange:
        collection = await self.durably(lambda: self._issue(self._step + 1, question))
        self._step = collection.request.step
        exchange = await self._collect(collection)
        self.is_described = not any(ends_job(question, answer) for answer in exchange.answers.values())
        self._rows |= {
            name: answer.rows for name, answer in exchange.answers.items() if isinstance(answer, Description)
        }
        return exchange

    async def _collect(self, collection: Collection) -> Exchange:
        question = collection.request.question
        self._stage = self.job.task.first_stage
        if isinstance(question, Planned):
            self._stage = name_of(question) if question.round else "final sums" if self._had_round else "sums"
            self._had_round |= bool(question.round)
        self._collection = collection
        self._news.fire()
        self.changed.fire()
        answers = collection.answers
        while len(answers) < len(self._parties) and not any(ends_job(question, answer) for answer in answers.values()):
            await self.changed.next.wait()
        refused = time.monotonic()
        while len(answers) < len(self._parties) and time.monotonic() - refused < (
            _WORKING_SECONDS if any(map(self._is_working, self._awaited())) else _GRACE_SECONDS
        ):
            await wait_for(self.changed.next, _GRACE_SECONDS)
        self.close()
        return collection.exchange()

    def _awaited(self) -> list[str]:
        return list(filter(self._collection.awaits, self.job.sites)) if self._collection else []

    def _notice(self, site: str) -> Notice:
        return self._collection.notices.get(site, Notice()) if self._collection else Notice()

    def _is_working(self, site: str) -> bool:
        return not self._obstacle(site) and not self._notice(site).hold

    def _collection_for(self, request: SignedRequest) -> Collection:
        return Collection(self.stored.id, self.job.task, request, self._parties, list(self.stored.pools))

    def _issue(self, step: int, question: Question) -> Collection:
        """Return the step's request, with such answers to it as were stored before a restart."""
        job, keys = self.stored.id, self.stored.site_keys
        if (earlier := self._store.message(job, step, REQUEST)) is None:
            request = sign_request(self.stored.envelope, step, question, self._authority.signing_key)
            self._store.put(job, step, {REQUEST: request.envelope})
            return self._collection_for(request)
        collection = self._collection_for(open_request(earlier, self._authority.public_key))
        for party, sites in self._parties.items():
            envelopes = {site: envelope for site in sites if (envelope := self._store.message(job, step, site))}
            if replies := {site: (open_reply(envelope, keys[site]), envelope) for site, envelope in envelopes.items()}:
                collection.settle(party, collection.answer_of(party, replies, self._rows.get(party, 0)), replies)
        return collection

    async def take(self, site: str, reply: Reply, envelope: Envelope) -> None:
        """Validate and store a reply whose signature is verified. One that is no longer needed is ignored."""
        collection = self._collection
        if collection is None or reply.step != collection.request.step:
            await self._pass_over(reply)
            return
        turn = collection.request_for(site).turn
        replies, party = collection.take(site, reply, envelope), collection.party_of[site]
        if replies:
            try:
                answer = await asyncio.to_thread(collection.answer_of, party, replies, self._rows.get(party, 0))
                if reply.step != PROPOSAL_STEP:
                    envelopes = {name: own for name, (_, own) in replies.items()}
                    await asyncio.to_thread(self._store.put, self.stored.id, reply.step, envelopes)
            except SmrError:
                collection.take_back(site)
                raise
            self._trouble = ""
            collection.settle(party, answer, replies)
        metrics.REPLY_BYTES.inc(envelope.ByteSize())
        if replies or isinstance(reply.body, Notice):
            self.changed.fire()
        if collection.request_for(site).turn != turn:
            self._news.fire()

    async def _pass_over(self, reply: Reply) -> None:
        """Raise unless a reply to a request that is not open is merely late."""
        starting = self._step < 0 and self._collection is None
        if reply.step <= self._step or (reply.step == PROPOSAL_STEP and not starting):
            return
        issued = await asyncio.to_thread(self._store.message, self.stored.id, reply.step, REQUEST)
        if starting or issued:
            raise SmrError("unreachable", "The job is being resumed. Send the reply again.")
        raise rejected("a reply to another request: no such step is open")
