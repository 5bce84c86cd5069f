"""Run a study once every site has approved it."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.identity.transport import may_pass
from smr_common.protocol.job import require
from smr_common.refusals import Code
from smr_common.study.proposal import Decision, Study
from smr_server._analyst.session import DEFAULT_TIMEOUT
from smr_server._study.analyses import POLL_SECONDS, Listener, StudyRun
from smr_server._study.outcome import AnalysisOutcome, with_planned_subgroups
from smr_server._study.session import SiteStatus, StudySession

_CONNECT_SECONDS = 20.0


def run_study(
    home: Path, name: str, timeout: int | None, listener: Listener, *, with_transcripts: bool = True
) -> tuple[Study, dict[str, AnalysisOutcome]]:
    """After `timeout` seconds, what has not ended is `waiting`. Its job goes on at the aggregator."""
    require(timeout is None or timeout > 0, "--timeout must be at least one second.")
    deadline = time.monotonic() + (DEFAULT_TIMEOUT if timeout is None else timeout)
    with closing(StudySession(home)) as session:
        study, sites = _await_approvals(session, name, deadline, listener)
        if obstacle := _obstacle(sites):
            return study, dict.fromkeys(study.plan.analyses, obstacle)
        run = StudyRun(home, study, tuple(site.standing.edition for site in sites), with_transcripts, [session])
        return study, with_planned_subgroups(study.plan, run.outcomes(deadline, listener))


def _await_approvals(
    session: StudySession, name: str, deadline: float, listener: Listener
) -> tuple[Study, list[SiteStatus]]:
    study, sites, told = None, list[SiteStatus](), ""
    give_up = min(deadline, time.monotonic() + _CONNECT_SECONDS)
    while True:
        try:
            latest, sites = session.study(name, as_reported=study is not None)
            session.require_admitted(latest)
            if study and latest.id != study.id:
                raise SmrError("study", f"The study {name} was proposed anew meanwhile. Run it again.")
            study, obstacle = latest, _obstacle(sites)
            if obstacle is None or obstacle.state != "waiting":
                return study, sites
            news = str(obstacle.error)
        except SmrError as error:
            if not may_pass(error) or (study is None and time.monotonic() >= give_up):
                raise
            news = "Waiting for the aggregator."
        if study and time.monotonic() >= deadline:
            return study, sites
        if news != told:
            listener.tell(told := news)
        listener.poll(name, ())
        time.sleep(POLL_SECONDS)


def _obstacle(sites: Sequence[SiteStatus]) -> AnalysisOutcome | None:
    if against := [f"Site {site.name}: {site.note()}." for site in sites if site.will_not_answer]:
        text = f"[{Code.STUDY_NOT_APPROVED}] {' '.join(against)} Ask there, or propose the study with other --sites."
        return AnalysisOutcome("refused", error=SmrError(Code.STUDY_NOT_APPROVED.value, text))
    awaited = [site for site in sites if site.standing.decision is not Decision.APPROVED or site.checking]
    return (
        AnalysisOutcome.waiting_for("; ".join(f"{site.name}: {site.note()}" for site in awaited)) if awaited else None
    )
