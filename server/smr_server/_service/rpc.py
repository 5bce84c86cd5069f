"""The gRPC services."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from google.protobuf.message import Message

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated import service_pb2_grpc as services
from smr_common.identity.membership import Role
from smr_common.limits import LIMITS, POOL_REVISION, PROTOCOL_VERSION, REVISION
from smr_common.protocol.wire.envelopes import Envelope, reject_unknown_fields
from smr_common.runtime.logs import log
from smr_server._service.authority import Authority
from smr_server._service.authorizer import Authorizer, Context, peer_of, spoken
from smr_server._service.config import Config
from smr_server._service.coordinator import PATROL_SECONDS, Coordinator
from smr_server._service.job_store import JobStore
from smr_server._service.registry import Enrolled, Registry
from smr_server._service.running_job import wait_for
from smr_server._service.study_service import StudyService

_REPLIES_LISTED = 1_000


class _Members:
    def __init__(self, authorizer: Authorizer) -> None:
        self._authorizer = authorizer

    async def Enrol(self, request: pb.EnrolRequest, context: Context) -> pb.EnrolResponse:
        authorizer = self._authorizer
        async with authorizer.call(request, context) as key:
            certificate = authorizer.authority.issue("member", request.tls_key, authorizer.config.certificate_days)
            log(
                "enrolled",
                name=await asyncio.to_thread(authorizer.registry.enrol, key, request.tls_key, request.signing_key),
            )
            authorizer.registry.note_protocol(request.tls_key, *spoken(context))
            return pb.EnrolResponse(certificate=certificate)

    async def Greet(self, request: pb.GreetRequest, context: Context) -> pb.GreetResponse:
        authorizer = self._authorizer
        async with authorizer.call(request, context) as key:
            response = pb.GreetResponse(
                name=authorizer.registry.identify(key).name,
                time=time.time(),
                revision=REVISION,
                authority=authorizer.authority.certificate,
            )
            if time.time() >= peer_of(context)[1]:
                response.certificate = authorizer.authority.issue("member", key, authorizer.config.certificate_days)
            return response

    async def ListPools(self, request: pb.ListPoolsRequest, context: Context) -> pb.ListPoolsResponse:
        async with self._authorizer.call(request, context) as key:
            self._authorizer.registry.identify(key)
            response = pb.ListPoolsResponse()
            for proposal in self._authorizer.registry.pools.proposals():
                members = [pb.Site(name=name, signing_key=own) for name, own in proposal.pool.keys.items()]
                response.pools.add(name=proposal.pool.name, members=members, accepted_by=sorted(proposal.accepted))
            return response


class _Sites:
    def __init__(self, authorizer: Authorizer, studies: StudyService) -> None:
        self._authorizer, self._studies = authorizer, studies
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def Listen(self, request: pb.ListenRequest, context: Context) -> AsyncIterator[pb.ListenResponse]:
        authorizer, coordinator = self._authorizer, self._authorizer.coordinator
        async with authorizer.call(request, context) as key:
            site = authorizer.member(key, Role.SITE)
            # The stream ends when the certificate is due, and the site then greets again for a new one.
            until = max(peer_of(context)[1], time.time() + PATROL_SECONDS)
            sent: dict[str, tuple[int, int]] = {}
            told: tuple[list[str], int] | None = None
            spoke = 0.0
            coordinator.listeners[site.name] += 1
            log("site-connected", site=site.name)
            try:
                while time.time() < until:
                    woken = coordinator.news.next
                    site = authorizer.member(key, Role.SITE)
                    jobs = coordinator.jobs_of(site)
                    due = {job: r for job, r in coordinator.due(site).items() if sent.get(job) != (r.step, r.turn)}
                    sent = {job: step for job, step in sent.items() if job in jobs} | {
                        job: (r.step, r.turn) for job, r in due.items()
                    }
                    now = list(jobs), self._studies.news_for(site)
                    if due or told != now or time.monotonic() - spoke >= authorizer.config.heartbeat_seconds:
                        told, spoke = now, time.monotonic()
                        heartbeat = pb.ListenResponse(open_jobs=now[0], study_news=now[1])
                        for job, issued in due.items():
                            if news := coordinator.news_of(site, job, issued):
                                news.MergeFrom(heartbeat)
                                yield news
                        if not due:
                            yield heartbeat
                    await wait_for(woken, min(PATROL_SECONDS, authorizer.config.heartbeat_seconds))
            finally:
                coordinator.listeners[site.name] -= 1
                log("site-disconnected", site=site.name)

    async def Submit(self, request: pb.SubmitRequest, context: Context) -> pb.SubmitResponse:
        async with self._authorizer.call(request, context) as key:
            site = self._authorizer.member(key, Role.SITE)
            # Shielded, so that a cut connection cannot leave a reply stored but not counted.
            await asyncio.shield(self._in_turn(request.reply, site))
            return pb.SubmitResponse()

    async def SubmitPart(self, request: pb.SubmitPartRequest, context: Context) -> pb.SubmitPartResponse:
        async with self._authorizer.call(request, context) as key:
            site, coordinator = self._authorizer.member(key, Role.SITE), self._authorizer.coordinator
            if request.job not in coordinator.jobs_of(site):  # It has ended, so the rest is not needed.
                return pb.SubmitPartResponse(received=request.size)
            received, reply = coordinator.uploads.add(site.name, request)
            if reply is not None:
                reject_unknown_fields(reply)
                await asyncio.shield(self._in_turn(reply, site))
            return pb.SubmitPartResponse(received=received)

    async def GetRelay(self, request: pb.GetRelayRequest, context: Context) -> pb.GetRelayResponse:
        async with self._authorizer.call(request, context) as key:
            site = self._authorizer.member(key, Role.SITE)
            running = self._authorizer.coordinator.jobs_of(site).get(request.step.job)
            relay = running.relay_for(site, request.step.step, request.turn) if running else b""
            return pb.GetRelayResponse(
                data=relay[request.offset : request.offset + min(request.most, LIMITS.part_bytes)]
            )

    async def ReportStorageFault(
        self, request: pb.ReportStorageFaultRequest, context: Context
    ) -> pb.ReportStorageFaultResponse:
        async with self._authorizer.call(request, context) as key:
            self._authorizer.coordinator.note_storage_fault(self._authorizer.member(key, Role.SITE).name)
            return pb.ReportStorageFaultResponse()

    async def ListReplies(self, request: pb.ListRepliesRequest, context: Context) -> pb.ListRepliesResponse:
        async with self._authorizer.call(request, context) as key:
            site = self._authorizer.member(key, Role.SITE)
            steps = await asyncio.to_thread(self._authorizer.registry.answered_steps, site, _REPLIES_LISTED)
            return pb.ListRepliesResponse(steps=[pb.JobStep(job=job, step=step) for job, step in steps])

    async def GetReply(self, request: pb.GetReplyRequest, context: Context) -> pb.GetReplyResponse:
        async with self._authorizer.call(request, context) as key:
            site, asked = self._authorizer.member(key, Role.SITE), request.step
            reply = await asyncio.to_thread(self._authorizer.store.message, asked.job, asked.step, site.name)
            return pb.GetReplyResponse(reply=reply if reply and reply.signer == site.signing_key else None)

    async def SetPool(self, request: pb.SetPoolRequest, context: Context) -> pb.SetPoolResponse:
        async with self._authorizer.call(request, context) as key:
            site = self._authorizer.member(key, Role.SITE)
            await asyncio.to_thread(self._authorizer.registry.pools.set_pool, site.name, site.signing_key, request.pool)
            log("pool-accepted" if request.pool else "pool-left", site=site.name, pool=request.pool)
            return pb.SetPoolResponse()

    async def ListStudies(self, request: pb.ListStudiesRequest, context: Context) -> pb.ListStudiesResponse:
        async with self._authorizer.call(request, context) as key:
            return await asyncio.to_thread(self._studies.listing, self._authorizer.member(key, Role.SITE), request)

    async def ReportStudies(self, request: pb.ReportStudiesRequest, context: Context) -> pb.ReportStudiesResponse:
        async with self._authorizer.call(request, context) as key:
            await self._studies.take_report(self._authorizer.member(key, Role.SITE), request)
            return pb.ReportStudiesResponse()

    async def _in_turn(self, reply: Envelope, site: Enrolled) -> None:
        async with self._turns[site.name]:  # One at a time, so that a flood from one site cannot starve others.
            await self._authorizer.coordinator.submit(reply, site)


class _Analysts:
    def __init__(self, authorizer: Authorizer, studies: StudyService) -> None:
        self._authorizer, self._studies = authorizer, studies
        self._store, self._coordinator = authorizer.store, authorizer.coordinator

    @asynccontextmanager
    async def _call(self, request: Message, context: Context) -> AsyncIterator[Enrolled]:
        async with self._authorizer.call(request, context) as key:
            yield self._authorizer.member(key, Role.ANALYST)

    def _status(self, job: str) -> pb.JobStatus:
        return self._coordinator.with_progress(self._store.statuses(job=job)[0])

    async def ListSites(self, request: pb.ListSitesRequest, context: Context) -> pb.ListSitesResponse:
        async with self._call(request, context):
            pools = {site: p.pool.name for p in self._authorizer.registry.pools.proposals() for site in p.accepted}
            return pb.ListSitesResponse(
                sites=[
                    pb.Site(
                        name=site.name,
                        online=self._coordinator.is_online(site.name),
                        signing_key=site.signing_key,
                        revision=site.revision,
                        obstacle=site.obstacle,
                        pool=pools.get(site.name, ""),
                    )
                    for site in self._authorizer.registry.members(Role.SITE)
                ]
            )

    async def Launch(self, request: pb.LaunchRequest, context: Context) -> pb.LaunchResponse:
        async with self._call(request, context) as analyst:
            return pb.LaunchResponse(earlier=await asyncio.shield(self._coordinator.launch(request.job, analyst)))

    async def ProposeStudy(self, request: pb.ProposeStudyRequest, context: Context) -> pb.ProposeStudyResponse:
        async with self._call(request, context) as analyst:
            await asyncio.shield(self._studies.propose(request.study, analyst))
            return pb.ProposeStudyResponse()

    async def GetStudy(self, request: pb.GetStudyRequest, context: Context) -> pb.GetStudyResponse:
        async with self._call(request, context):
            return await self._studies.status(request)

    async def Watch(self, request: pb.WatchRequest, context: Context) -> AsyncIterator[pb.WatchResponse]:
        async with self._call(request, context) as analyst:
            job = self._store.resolve(request.job)
            told, spoke = None, 0.0
            while running := self._coordinator.running(job):
                woken = running.changed.next
                self._authorizer.member(analyst.tls_key, Role.ANALYST)
                status = self._status(job)
                if status != told or time.monotonic() - spoke >= self._authorizer.config.heartbeat_seconds:
                    yield pb.WatchResponse(status=status, job=running.stored.envelope if told is None else None)
                    told, spoke = status, time.monotonic()
                await wait_for(woken, min(PATROL_SECONDS, self._authorizer.config.heartbeat_seconds))
            self._authorizer.member(analyst.tls_key, Role.ANALYST)
            stored = self._store.get(job)
            figures = self._studies.figures(stored, request.figures)
            yield pb.WatchResponse(
                status=self._status(job), job=stored.envelope, outcome=stored.outcome, figures=figures
            )

    async def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.ListJobsResponse:
        async with self._call(request, context):
            return pb.ListJobsResponse(jobs=map(self._coordinator.with_progress, self._store.statuses(request.most)))

    async def Cancel(self, request: pb.CancelRequest, context: Context) -> pb.CancelResponse:
        async with self._call(request, context) as analyst:
            job = self._store.resolve(request.job)
            if (owner := self._status(job).analyst) != analyst.name:
                raise SmrError("forbidden", f"Job {job} belongs to {owner}. Ask them to cancel it.")
            if task := self._coordinator.end(job, SmrError("cancelled", f"Job {job} was cancelled by {analyst.name}.")):
                await asyncio.shield(task)
            return pb.CancelResponse(status=self._status(job))

    async def Export(self, request: pb.ExportRequest, context: Context) -> AsyncIterator[pb.ExportResponse]:
        async with self._call(request, context):
            stored = self._store.get(self._store.resolve(request.job))
            if stored.outcome is None:
                raise SmrError("job", f"Job {stored.id} is still running. Wait with `smr-server show --wait`.")
            yield pb.ExportResponse(envelope=stored.envelope)
            # An analyst of 0.1.0 rejects a pool's messages, and its `fit` would then fail for want of a transcript.
            unreadable = stored.pools and spoken(context)[1] < POOL_REVISION
            for step, site in () if unreadable else self._store.message_keys(stored.id):
                yield pb.ExportResponse(envelope=await asyncio.to_thread(self._store.message, stored.id, step, site))
            yield pb.ExportResponse(envelope=stored.outcome)


class _OtherVersions(grpc.GenericRpcHandler):
    """Another version of the protocol has its own services. Their callers are noted, and told both versions."""

    def __init__(self, authorizer: Authorizer) -> None:
        self._authorizer = authorizer

    def service(self, details: grpc.HandlerCallDetails) -> "grpc.RpcMethodHandler[Any, Any] | None":
        other = details.method.startswith("/smr.") and not details.method.startswith(f"/{pb.DESCRIPTOR.package}.")
        return grpc.stream_stream_rpc_method_handler(self._refuse) if other else None

    async def _refuse(self, requests: object, context: Context) -> None:
        async with self._authorizer.call(pb.GreetRequest(), context):
            raise SmrError("version", f"The aggregator speaks only protocol version {PROTOCOL_VERSION}.")


def add_services(
    server: Any, config: Config, authority: Authority, registry: Registry, store: JobStore, coordinator: Coordinator
) -> None:
    authorizer = Authorizer(config, authority, registry, store, coordinator)
    studies = StudyService(registry, coordinator, authority)
    services.add_MemberServiceServicer_to_server(_Members(authorizer), server)  # type: ignore[arg-type]
    services.add_SiteServiceServicer_to_server(_Sites(authorizer, studies), server)  # type: ignore[arg-type]
    services.add_AnalystServiceServicer_to_server(_Analysts(authorizer, studies), server)  # type: ignore[arg-type]
    server.add_generic_rpc_handlers([_OtherVersions(authorizer)])
