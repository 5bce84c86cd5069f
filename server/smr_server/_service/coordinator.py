"""All open jobs: their launch, their end, and which sites are there to answer."""

import asyncio
import json
import time
import traceback
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.membership import Role
from smr_common.limits import LIMITS, PART_BYTES, PARTS_REVISION, REVISION
from smr_common.protocol.wire.envelopes import Envelope, rejected, seal
from smr_common.protocol.wire.jobs import open_job, state_name
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.runtime.database import DATABASE_FAULTS
from smr_common.runtime.documents import to_json
from smr_common.runtime.logs import log
from smr_server._results.result import Result
from smr_server._service import metrics
from smr_server._service.authority import Authority
from smr_server._service.job_store import JobStore, StoredJob
from smr_server._service.registry import Enrolled, Registry
from smr_server._service.running_job import Notifier, RunningJob
from smr_server._service.uploads import Uploads

PATROL_SECONDS = 0.5
_CANNOT = "cannot do this job"
_FAULT_SECONDS = 45  # A site that still has the fault reports it again sooner.


@dataclass(frozen=True)
class _Open:
    running: RunningJob
    verdict: asyncio.Future[SmrError]  # Set from outside, it ends the job.
    task: asyncio.Task[None]


def _too_old(sites: list[str], lack: str = _CANNOT) -> SmrError:
    return SmrError(
        "version",
        f"Site {', '.join(sites)} runs an earlier release, which {lack}. Ask its operator to upgrade smr, or leave the "
        "site out with --sites.",
    )


def require_sites(names: Sequence[str], sites: Mapping[str, Enrolled], revision: int, lack: str = _CANNOT) -> None:
    """Raise unless each name is that of one of `sites`, and none is known to be older than `revision`."""
    if unknown := [name for name in names if name not in sites]:
        raise SmrError("sites", f"No site is named {', '.join(unknown)}. The sites are: {', '.join(sites)}.")
    if old := [name for name in sites if name in names and 0 < sites[name].revision < revision]:
        raise _too_old(old, lack)


class Coordinator:
    def __init__(self, store: JobStore, registry: Registry, authority: Authority, min_block_rows: int) -> None:
        self.news = Notifier()  # Fires when a request is issued or a job ends.
        self.listeners: Counter[str] = Counter()
        self._store, self._registry, self._authority = store, registry, authority
        self._min_block_rows = min_block_rows
        self._open: dict[str, _Open] = {}
        self.uploads = Uploads()
        self._unreadable: dict[str, str] = {}
        self._storage_faults: dict[str, float] = {}  # When each site last reported one.
        self._launching = asyncio.Lock()
        metrics.JOBS_OPEN.set_function(lambda: len(self._open))
        metrics.SITES_ONLINE.set_function(lambda: sum(map(bool, list(self.listeners.values()))))
        for stored in store.unfinished():
            log("job-resumed", job=stored.id)
            self._start(stored)

    def is_online(self, site: str) -> bool:
        return self.listeners[site] > 0

    def note_storage_fault(self, site: str) -> None:
        self._storage_faults[site] = time.monotonic()
        for entry in self._open.values():
            entry.running.changed.fire()

    def _obstacle(self, site: str) -> str | None:
        if site in self._storage_faults and time.monotonic() - self._storage_faults[site] < _FAULT_SECONDS:
            return "it cannot write to its disk, which may be full; ask its operator to run `smr-client doctor`"
        if self.is_online(site):
            return self._unreadable.get(site)
        return f"offline: {cause}" if (cause := self._registry.obstacle_of(site)) else "offline"

    def running(self, job: str) -> RunningJob | None:
        return self._open[job].running if job in self._open else None

    def jobs_of(self, site: Enrolled) -> dict[str, RunningJob]:
        jobs = {job: entry.running for job, entry in self._open.items()}
        return {job: r for job, r in jobs.items() if r.stored.site_keys.get(site.name) == site.signing_key}

    def jobs_of_study(self, study: str) -> list[RunningJob]:
        jobs = (entry.running for entry in self._open.values())
        return [running for running in jobs if running.job.study and running.job.study.study == study]

    def due(self, site: Enrolled) -> dict[str, SignedRequest]:
        """Return the requests that await a connected site, by job."""
        requests = {}
        for job, running in self.jobs_of(site).items():
            if running.job.revision > site.revision:
                self.end(job, _too_old([site.name]))
            elif request := running.request_for(site):
                requests[job] = request
        return requests

    def news_of(self, site: Enrolled, job: str, request: SignedRequest) -> pb.ListenResponse | None:
        """Return a request as the site can take it. If it cannot, end the job."""
        news, running = pb.ListenResponse(request=request.envelope, turn=request.turn), self.running(job)
        size, in_parts = sum(envelope.ByteSize() for envelope in request.relayed), site.revision >= PARTS_REVISION
        if size > (most := LIMITS.relay_bytes if in_parts else LIMITS.message_bytes) - 2 * LIMITS.job_bytes:
            upgrade = f", or have {site.name} upgrade smr" * (not in_parts)
            message = f"The pool's messages to one another have {size:,} bytes, and at most {most:,} can be relayed."
            self.end(job, SmrError("limit", f"{message} Ask for fewer terms, columns or groups{upgrade}."))
            return None
        members = next((own for own in running.stored.pools.values() if site.name in own), ()) if running else ()
        if in_parts and running and members:  # At turn 0 too, with which a member that has restarted may begin.
            revisions = (each.revision for each in self._registry.members(Role.SITE) if each.name in members)
            news.pool_revision = running.pool_revisions.get(members) or min(revisions)
            if request.turn:  # Every member has called by now.
                running.pool_revisions[members] = news.pool_revision
            news.relay_bytes = len(running.relay_for(site, request.step, request.turn)) if size > PART_BYTES else 0
        news.relayed.extend(() if news.relay_bytes else request.relayed)
        return news

    def with_progress(self, status: pb.JobStatus) -> pb.JobStatus:
        if running := self.running(status.job):
            status.stage, waits = running.status()
            status.waits.extend(waits)
            status.described = bool(running.job.study) and running.is_described
        return status

    async def launch(self, envelope: Envelope, analyst: Enrolled) -> str:
        """Return the id of any earlier job of its study that stands in for this one."""
        signed = await asyncio.to_thread(open_job, envelope)
        if (envelope.signer, signed.job.analyst) != (analyst.signing_key, analyst.name):
            raise rejected("the job's signer is not the TLS peer")
        step = signed.job.study
        study = await asyncio.to_thread(self._registry.studies.with_id, step.study) if step else None
        if study and not study.admits(analyst.name, analyst.signing_key):
            raise SmrError("forbidden", f"The plan's `analysts` lacks {analyst.name}. Ask {study.proposer} to add you.")
        async with self._launching:
            earlier = self._store.in_study(study.id, signed.job.nonce) if study else ""
            if earlier or self._store.has(signed.id):
                return earlier
            sites = {site.name: site for site in self._registry.members(Role.SITE)}
            require_sites(signed.job.sites, sites, signed.job.task.revision)
            open_jobs = (entry.running for entry in self._open.values())
            own = sum(each.job.analyst == analyst.name and not (each.job.study and each.is_held) for each in open_jobs)
            if len(self._open) >= LIMITS.open_jobs or own >= LIMITS.open_jobs_per_analyst:
                most = f"{LIMITS.open_jobs_per_analyst} an analyst, {LIMITS.open_jobs} in all"
                raise SmrError("limit", f"Too many open jobs (at most {most}). Wait, or `smr-server cancel` some.")
            if study and study.pool and set(study.sites) <= set(signed.job.sites):
                pools = {study.pool.name: study.pool.members}
            else:
                pools = self._registry.pools.pools_among(signed.job.sites) if signed.job.task.reads_rows else {}
            if pools:
                signed.job.task.check_pooled()
            site_keys = {site: sites[site].signing_key for site in signed.job.sites}
            self._start(await asyncio.to_thread(self._store.add, signed, site_keys, self._min_block_rows, pools))
        log("job-launched", job=signed.id, analyst=analyst.name, sites=signed.job.sites)
        return ""

    async def submit(self, envelope: Envelope, site: Enrolled) -> None:
        try:
            if envelope.signer != site.signing_key:
                raise rejected("the signer is not the TLS peer")
            reply = await asyncio.to_thread(open_reply, envelope, site.signing_key)
        except SmrError as error:  # No job can be blamed, so all that wait for the site hear of it.
            self._unreadable[site.name] = f"its last reply was rejected: {error}"
            raise
        self._unreadable.pop(site.name, None)
        self._storage_faults.pop(site.name, None)
        running = self.jobs_of(site).get(reply.job)
        if running is None:
            if reply.job in self._open or not self._store.has(reply.job):
                raise rejected("a reply to another request: the site has no such job")
            return
        try:
            await running.take(site.name, reply, envelope)
        except SmrError as error:
            if error.code == "rejected":
                self.end(
                    reply.job,
                    SmrError(
                        "rejected",
                        f"The reply of site {site.name} was rejected: {error}. Ask its operator to read its log.",
                    ),
                )
            elif error.code == "storage":
                running.report_trouble(error)
            elif error.code in DATABASE_FAULTS:
                self.end(reply.job, SmrError(error.code, f"The aggregator could not store a reply. {error}"))
            raise

    def end(self, job: str, reason: SmrError) -> asyncio.Task[None] | None:
        """End a job early, and return the task that stores its outcome."""
        if entry := self._open.get(job):
            if not entry.verdict.done():
                entry.verdict.set_result(reason)
            return entry.task
        return None

    async def patrol(self) -> None:
        """End jobs that are overdue, or that have lost a member."""
        while True:
            await asyncio.sleep(PATROL_SECONDS)
            if not self._open:
                continue
            try:
                keys = {m.name: m.signing_key for role in Role for m in self._registry.members(role)}
            except SmrError as error:
                log("storage-failed", "error", detail=error.message)
                continue
            for job, entry in self._open.items():
                stored, asked = entry.running.stored, entry.running.job
                needed = stored.site_keys | {asked.analyst: stored.envelope.signer}
                if gone := [name for name, key in needed.items() if keys.get(name) != key]:
                    self.end(
                        job, SmrError("member-revoked", f"{', '.join(gone)} was revoked during the job. Run it again.")
                    )
                elif time.time() > stored.created + asked.timeout:
                    stage, waits = entry.running.status()
                    late = "".join(f" Site {wait.site} had not answered ({wait.reason})." for wait in waits)
                    advice = "Raise --timeout, or choose other --sites."
                    self.end(
                        job, SmrError("timeout", f"Timed out after {asked.timeout} s, at: {stage}.{late} {advice}")
                    )

    def _start(self, stored: StoredJob) -> None:
        running = RunningJob(stored, self._store, self._authority, self.news, self._obstacle)
        verdict: asyncio.Future[SmrError] = asyncio.get_running_loop().create_future()
        self._open[stored.id] = _Open(running, verdict, asyncio.create_task(self._see_through(running, verdict)))

    async def _run(self, running: RunningJob) -> Result:
        analysts = await running.durably(lambda: self._registry.members(Role.ANALYST))
        return await running.run(next((a.revision for a in analysts if a.name == running.job.analyst), REVISION))

    async def _see_through(self, running: RunningJob, verdict: asyncio.Future[SmrError]) -> None:
        job = running.stored.id
        sites = [pb.Site(name=name, signing_key=key) for name, key in running.stored.site_keys.items()]
        outcome = pb.Outcome(job=job, sites=sites, state=pb.JOB_STATE_DONE)
        work = asyncio.create_task(self._run(running))
        await asyncio.wait((work, verdict), return_when=asyncio.FIRST_COMPLETED)
        try:
            if not work.done():
                work.cancel()
                raise verdict.result()
            outcome.result = json.dumps(to_json(work.result()), allow_nan=False)
        except SmrError as error:
            outcome.state = pb.JOB_STATE_CANCELLED if error.code == "cancelled" else pb.JOB_STATE_FAILED
            outcome.error_code, outcome.error = str(error.code), error.message
        except Exception as error:
            # The place but not the text, which could quote a site's numbers.
            log(
                "job-crashed",
                "error",
                job=job,
                kind=type(error).__name__,
                at=traceback.format_tb(error.__traceback__)[-3:],
            )
            outcome.state, outcome.error_code = pb.JOB_STATE_FAILED, "internal-error"
            outcome.error = "The aggregator could not fit the replies. Ask its administrator to read its log."
        running.close()
        envelope = seal(outcome, self._authority.signing_key)
        try:
            await running.durably(lambda: self._store.finish(job, outcome.state, envelope))
        except SmrError as error:  # The job stays open, with this as its status, until a restart on a sound store.
            running.report_trouble(error)
            return
        del self._open[job]
        self.uploads.keep_only(self._open)
        state = state_name(outcome.state)
        metrics.JOBS_ENDED.labels(state).inc()
        log("job-ended", job=job, state=state, code=outcome.error_code or None)
        running.changed.fire()
        self.news.fire()
