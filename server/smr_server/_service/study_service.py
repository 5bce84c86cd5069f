"""Pass proposals to the sites, and their decisions to the analysts. The aggregator itself decides nothing here."""

import asyncio
import time
from contextlib import suppress

from smr_common.choices import JobKind
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.membership import Role
from smr_common.limits import STUDIES_REVISION
from smr_common.protocol.wire.envelopes import Envelope, rejected, unseal
from smr_common.protocol.wire.jobs import open_job
from smr_common.runtime.logs import log
from smr_common.study.proposal import Standing, Study, open_study
from smr_common.study.steps import sign_figures
from smr_server._analyst.figures import figures_of
from smr_server._analyst.session import Finished
from smr_server._service.authority import Authority
from smr_server._service.coordinator import Coordinator, require_sites
from smr_server._service.job_store import StoredJob
from smr_server._service.registry import Enrolled, Registry
from smr_server._service.running_job import Notifier, wait_for

_SENT_AT_ONCE = 20
_REPORT_SECONDS = 15.0
_WITHOUT_FIGURES = (JobKind.SURVIVAL, JobKind.EVALUATE, JobKind.MARGINS)  # So none is read in vain.


class StudyService:
    def __init__(self, registry: Registry, coordinator: Coordinator, authority: Authority) -> None:
        self._registry, self._coordinator, self._authority = registry, coordinator, authority
        self._news = dict.fromkeys(registry.studies.sites(), time.time_ns())  # By site.
        self._answered: dict[str, int] = {}
        self._reported = Notifier()

    def news_for(self, site: Enrolled) -> int:
        return self._news.get(site.name, 0) if site.revision >= STUDIES_REVISION else 0

    def _ask(self, *sites: str) -> None:
        for site in sites:
            self._news[site] = self._news.get(site, time.time_ns()) + 1
        self._coordinator.news.fire()

    async def propose(self, envelope: Envelope, analyst: Enrolled) -> None:
        study = await asyncio.to_thread(open_study, envelope.SerializeToString())
        if (envelope.signer, study.proposer) != (analyst.signing_key, analyst.name):
            raise rejected("the study's signer is not the TLS peer")
        enrolled = self._registry.members(Role.SITE)
        sites = {site.name: site for site in enrolled if study.keys.get(site.name) in (None, site.signing_key)}
        require_sites(study.sites, sites, STUDIES_REVISION, "has no studies")
        replaced = await asyncio.to_thread(self._registry.studies.propose, study)
        log("study-proposed", study=study.plan.name, analyst=analyst.name, sites=study.sites)
        for running in self._coordinator.jobs_of_study(replaced.id) if replaced else ():
            self._coordinator.end(running.stored.id, SmrError("cancelled", "The study was proposed anew."))
        self._ask(*study.sites, *(replaced.sites if replaced else ()))

    def listing(self, site: Enrolled, request: pb.ListStudiesRequest) -> pb.ListStudiesResponse:
        studies, known = self._registry.studies, set(request.known)
        current = studies.proposed_to(site.name, site.signing_key)
        news = [study for study in current if study not in known][:_SENT_AT_ONCE]
        return pb.ListStudiesResponse(current=current, studies=[studies.with_id(study).envelope for study in news])

    async def take_report(self, site: Enrolled, request: pb.ReportStudiesRequest) -> None:
        standings = [*map(Standing.of, request.standings)]
        await asyncio.to_thread(self._registry.studies.report, site.name, site.signing_key, standings)
        self._answered[site.name] = request.study_news or self._answered.get(site.name, 0)
        self._reported.fire()

    async def status(self, request: pb.GetStudyRequest) -> pb.GetStudyResponse:
        study = await asyncio.to_thread(self._registry.studies.named, request.name)
        if not request.as_reported:
            await self._hear_from_sites(study)
        keys = {site.name: site.signing_key for site in self._registry.members(Role.SITE)}
        response, standings = pb.GetStudyResponse(study=study.envelope), self._registry.studies.standings(study.id)
        held = [
            (wait.site, running.job.study.analysis)
            for running in self._coordinator.jobs_of_study(study.id)
            for wait in running.status()[1]
            if wait.held and running.job.study
        ]
        for site in study.sites:
            response.sites.add(
                name=site,
                standing=standings[site].message(),
                online=self._coordinator.is_online(site),
                gone=keys.get(site) != study.keys[site],
                held=dict.fromkeys(analysis for at, analysis in held if at == site),
                checking=self._is_silent(site, self._news.get(site, 0)),
            )
        return response

    async def _hear_from_sites(self, study: Study) -> None:
        """Only a site can tell that its files have changed, and stored results would then be stale."""
        self._ask(*study.sites)
        asked, deadline = {site: self._news[site] for site in study.sites}, time.monotonic() + _REPORT_SECONDS
        while time.monotonic() < deadline and any(self._is_silent(*each) for each in asked.items()):
            await wait_for(self._reported.next, 0.5)

    def _is_silent(self, site: str, news: int) -> bool:
        return self._coordinator.is_online(site) and self._answered.get(site, 0) < news

    def figures(self, stored: StoredJob, is_asked: bool) -> Envelope | None:
        """Return what later jobs may take from one that has ended. A study's come unasked."""
        signed = open_job(stored.envelope)
        if (is_asked or signed.job.study) and stored.outcome and signed.job.task.kind not in _WITHOUT_FIGURES:
            with suppress(SmrError):
                result = Finished(signed, unseal(stored.outcome, pb.Outcome, self._authority.public_key)).result()
                return sign_figures(figures_of(signed.job.task, result), self._authority.signing_key)
        return None
