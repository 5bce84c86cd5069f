"""An analyst's calls about studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.transport import CALL_SECONDS, METADATA
from smr_common.limits import STUDIES_REVISION
from smr_common.protocol.job import Job, StudyStep, Task
from smr_common.protocol.wire.envelopes import rejected
from smr_common.protocol.wire.jobs import SignedJob, sign_job
from smr_common.runtime.display import printable, table
from smr_common.study.plan import StudyPlan
from smr_common.study.proposal import Decision, Standing, Study, open_study, sign_study
from smr_server._analyst.session import Session, chosen_sites

_JOB_SECONDS = 30 * 86_400  # A job outlasts the run that launched it, so that a later run can take it up.
_NOTES = {
    Decision.WAITING: "its operator has still to decide",
    Decision.DENIED: "its operator denied the study",
    Decision.WITHDRAWN: "its operator withdrew the approval",
    Decision.EXPIRED: "the approval has expired",
    Decision.FILES_CHANGED: "its files have changed, so its operator has to approve again",
}


@dataclass(frozen=True)
class SiteStatus:
    name: str
    standing: Standing
    online: bool
    gone: bool
    held: tuple[str, ...]
    checking: bool

    @property
    def will_not_answer(self) -> bool:
        return self.gone or self.standing.decision in (Decision.DENIED, Decision.WITHDRAWN, Decision.EXPIRED)

    @property
    def has_to_decide(self) -> bool:
        return not self.will_not_answer and (self.standing.decision is not Decision.APPROVED or bool(self.held))

    def note(self) -> str:
        if self.gone:
            return "it was revoked or has a new key, so propose the study again"
        if self.standing.decision is not Decision.APPROVED:
            return _NOTES[self.standing.decision] + f', saying "{self.standing.why}"' * bool(self.standing.why)
        if self.checking and not self.held:
            return "it has still to say whether its files have changed"
        return f"its operator has to decide once more, on {', '.join(self.held)}" * bool(self.held)


class StudyStatus:
    """Where a study stands. `decisions` has each site's, and `undecided` those whose operator has still to act."""

    def __init__(self, study: Study, sites: Sequence[SiteStatus]) -> None:
        self._study, self._sites = study, sites
        self.name, self.code = study.plan.name, study.code
        self.decisions: dict[str, str] = {site.name: site.standing.decision.value for site in sites}
        self.undecided: list[str] = [site.name for site in sites if site.has_to_decide]
        self.approved: bool = not any(site.will_not_answer or site.has_to_decide for site in sites)

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        sites = {
            site.name: {"decision": self.decisions[site.name], "why": site.standing.why or None}
            | {"online": site.online, "gone": site.gone, "held": list(site.held)}
            for site in self._sites
        }
        heading = {"name": self.name, "code": self.code, "proposer": self._study.proposer}
        return heading | {"approved": self.approved, "undecided": self.undecided, "sites": sites}

    def summary(self) -> str:
        """Return what the command prints."""
        rows = [(s.name, s.standing.decision, "online" if s.online else "offline", s.note()) for s in self._sites]
        if self.approved:
            advice = f"Every site has approved it. Run `smr-server study run {self.name}`."
        elif any(site.will_not_answer for site in self._sites):
            advice = "It cannot run as it is. Talk to those operators, or propose it again with other --sites."
        else:
            advice = (
                f"Still to decide: {', '.join(self.undecided)}. Tell each operator the code, not through the "
                f"aggregator, and ask them to run `smr-client study review {self.name} --data DIR`."
            )
        heading = f"Study {self.name}, proposed by {self._study.proposer}\nCode {self.code}"
        return "\n\n".join([heading, table([("Site", "Decision", "", ""), *rows]), printable(advice)])


class StudySession(Session):
    def _require_studies(self) -> None:
        if self.aggregator_revision < STUDIES_REVISION:
            raise SmrError(
                "version",
                "The aggregator runs an earlier release, which has no studies. Ask its administrator to upgrade smr.",
            )

    def propose(self, plan: StudyPlan, names: Sequence[str] = ()) -> StudyStatus:
        """With no names of sites or pools, it goes to every enrolled site."""
        self._require_studies()
        if plan.expires and plan.expires < datetime.now(UTC).date():
            raise SmrError("plan", f"The plan expired on {plan.expires}. Give `expires` a later date.")
        chosen = chosen_sites(names, listed := self.sites())
        keys = {site.name: site.signing_key for site in listed}
        if unknown := [site for site in chosen if site not in keys]:
            raise SmrError("sites", f"No site is named {', '.join(unknown)}. The sites are: {', '.join(keys)}.")
        study = sign_study(plan, self.member.identity.name, {site: keys[site] for site in chosen}, self._key)
        request = pb.ProposeStudyRequest(study=study.envelope)
        self._call(lambda stub: stub.ProposeStudy(request, CALL_SECONDS, METADATA))
        stored, sites = self.study(plan.name)
        if stored.id != study.id:
            raise rejected("The aggregator holds another study of this name than you proposed. Propose it again.")
        return StudyStatus(stored, sites)

    def study(self, name: str, *, as_reported: bool = False) -> tuple[Study, list[SiteStatus]]:
        self._require_studies()
        request = pb.GetStudyRequest(name=name, as_reported=as_reported)
        response = self._call(lambda stub: stub.GetStudy(request, 2 * CALL_SECONDS, METADATA))
        study = open_study(response.study.SerializeToString())
        sites = [
            SiteStatus(s.name, Standing.of(s.standing), s.online, s.gone, tuple(s.held), s.checking)
            for s in response.sites
        ]
        if (study.plan.name, study.sites) != (name, tuple(site.name for site in sites)):
            raise rejected("The aggregator sent another study than was asked for.")
        return study, sites

    def require_admitted(self, study: Study) -> None:
        """This also finds a study that the aggregator has put in the place of the analyst's own."""
        name = self.member.identity.name
        if not study.admits(name, self._key.public_key().public_bytes_raw()):
            advice = (
                "Propose it again." if name == study.proposer else f"Ask {study.proposer} to add you to `analysts`."
            )
            raise SmrError("forbidden", f"The study {study.plan.name} is not for this key of {name}'s. {advice}")

    def sign_step(self, step: StudyStep, task: Task, nonce: bytes, sites: Sequence[str]) -> SignedJob:
        job = Job(nonce, self.member.identity.name, tuple(sites), _JOB_SECONDS, task, study=step).with_questions(
            STUDIES_REVISION
        )
        return sign_job(job, self._key)
