"""Keep the site and the aggregator in step about studies, and tell the operator of each that needs a decision."""

import threading
from collections.abc import Callable
from contextlib import suppress

import grpc

from smr_client.cache.contents import Contents, contents_of
from smr_client.daemon.link import Connection
from smr_client.daemon.notifier import NotifyProgram
from smr_client.disclosure import audit, study_decisions
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.study_decisions import StudyEntry
from smr_client.study_calls import fetch_studies, report_studies
from smr_client.work.tables import Dataset
from smr_common.errors import SmrError
from smr_common.runtime.database import Database
from smr_common.runtime.logs import log
from smr_common.study.proposal import Decision, Standing

_POLL_SECONDS = 2.0  # For a decision that its command could not report.


class StudyReporter:
    """It sleeps until the aggregator has a study for the site. It looks at the files only when it is asked."""

    def __init__(
        self, state: Database, dataset: Dataset, link: Connection, notifier: NotifyProgram, policy: Callable[[], Policy]
    ) -> None:
        self._state, self._dataset, self._link, self._notifier, self._policy = state, dataset, link, notifier, policy
        self._news = self._answered = 0
        self._woken = threading.Event()
        self._decisions: list[tuple[str, float | None]] = []
        self._told: set[tuple[str, Decision, bytes]] = set()
        threading.Thread(target=self._run, daemon=True).start()

    def hear(self, study_news: int) -> None:
        if study_news != self._news:
            self._news = study_news
            self._woken.set()

    def _run(self) -> None:
        while True:
            self._woken.wait(_POLL_SECONDS if self._news else None)
            self._woken.clear()
            try:
                if self._news and (channel := self._link.channel):
                    self._keep_in_step(channel, self._news)
            except (grpc.RpcError, ValueError):  # The connection has broken.
                continue
            except SmrError as error:
                log("studies-unreported", "warning", detail=error.message)

    def _keep_in_step(self, channel: grpc.Channel, news: int) -> None:
        if news != self._answered:
            fetch_studies(channel, self._state, self._link.site, lambda text: log("study", "warning", detail=text))
        decisions = self._state.query("SELECT id, decided FROM studies WHERE is_current")
        if (news, decisions) == (self._answered, self._decisions):
            return
        entries = [entry for entry in study_decisions.entries(self._state) if entry.is_current]
        contents = self._contents() if any(entry.state == Decision.APPROVED for entry in entries) else None
        standings = [entry.standing(contents) for entry in entries]
        for entry, standing in zip(entries, standings, strict=True):
            self._tell(entry, standing)
        report_studies(channel, standings, news)
        self._answered, self._decisions = news, decisions

    def _contents(self) -> Contents:
        try:
            return contents_of(self._dataset.folder())
        except (SmrError, OSError):  # Files that cannot be read are not those that were reviewed.
            return {}

    def _tell(self, entry: StudyEntry, standing: Standing) -> None:
        """Each start of the daemon reminds the operator once."""
        need = entry.id, standing.decision, standing.edition
        if standing.decision in (Decision.WAITING, Decision.FILES_CHANGED) and need not in self._told:
            if standing.decision is Decision.FILES_CHANGED:  # Any other word on a study is logged as its decision.
                text = f"the study {entry.name} needs a new approval, since the files have changed"
                audit.record(self._state, "decision", "", text)
            self._told.add(need)
            log("study-waits", study=entry.name, reason=standing.decision, next="smr-client study review")
            with suppress(SmrError):  # The policy is broken, which the next job will hear of.
                self._notifier.tell_of_study(self._policy().notify, entry.study, standing.decision)
