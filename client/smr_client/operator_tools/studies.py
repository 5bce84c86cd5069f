"""The studies that a site has been asked for, and telling the aggregator what its operator has decided."""

from collections.abc import Callable
from dataclasses import dataclass

from smr_client.disclosure import holds, study_decisions
from smr_client.disclosure.study_decisions import StudyEntry
from smr_client.study_calls import fetch_studies, report_studies
from smr_common.errors import SmrError
from smr_common.identity.membership import Member
from smr_common.limits import STUDIES_REVISION
from smr_common.runtime.database import Database
from smr_common.runtime.display import printable, when
from smr_common.study.proposal import Decision

_Warn = Callable[[str], None]


@dataclass(frozen=True)
class StudyListing:
    name: str
    title: str
    code: str
    proposer: str
    sites: tuple[str, ...]
    pool: bool
    decision: Decision
    ends: float | None
    replaced: bool  # Its analyst has proposed another under its name. It is listed while its approval stands.
    held: tuple[str, ...]  # The analyses that wait for a further decision.

    def text(self) -> str:
        state = f"approved until {when(self.ends)}" if self.ends else str(self.decision)
        lines = [
            f"{self.name}{' (an earlier version)' * self.replaced}: {state}",
            *[f"  {self.title}"] * bool(self.title),
            f"  From {self.proposer}, to {'the pool of ' * self.pool}{', '.join(self.sites)}. Code {self.code}",
        ]
        if self.held:
            lines.append(f"  It waits for you once more, on {', '.join(self.held)}.")
        if not self.replaced and (self.held or self.decision is Decision.WAITING):
            lines.append(f"  Run `smr-client study review {self.name} --data DIR`.")
        return "\n".join(map(printable, lines))


def refresh(member: Member, state: Database, warn: _Warn) -> None:
    """Fetch the latest proposals. Without the aggregator, those that the site has heard of must do."""
    try:
        member.call(
            STUDIES_REVISION, "studies", lambda channel: fetch_studies(channel, state, member.identity.name, warn)
        )
    except SmrError as error:
        if error.code != "unreachable":
            raise
        warn("The aggregator does not answer, so a newer proposal may be missing.")


def announce(member: Member, entry: StudyEntry, warn: _Warn) -> None:
    try:
        member.call(STUDIES_REVISION, "studies", lambda channel: report_studies(channel, [entry.standing()]))
    except SmrError as error:
        warn(f"The decision holds. The daemon will tell the aggregator, which this command could not: {error}")


def list_studies(state: Database) -> list[StudyListing]:
    listed = []
    for entry in study_decisions.entries(state):
        decision = entry.standing().decision
        if entry.is_current or decision is Decision.APPROVED:
            study, held = entry.study, [analysis for _, analysis, _ in holds.waiting_in_study(state, entry.id)]
            heading = entry.name, study.plan.title, study.code, study.proposer, study.sites, study.plan.pool
            ends = entry.ends if decision is Decision.APPROVED else None
            listed.append(StudyListing(*heading, decision, ends, not entry.is_current, tuple(dict.fromkeys(held))))
    return listed
