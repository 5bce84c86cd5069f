"""At the analyst: list the columns of the sites that answer, and say why the others do not.

Any aggregator waits for all of a job's sites and fails it at one refusal. So the listing is read from the signed
replies, however the job ended.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.kinds.columns.task import ListColumns
from smr_common.protocol.messages import Catalogue
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Refusal
from smr_server._analyst.session import Finished, Session, Watcher
from smr_server._kinds.columns import SiteColumns, side_by_side
from smr_server._rounds.transcript import open_transcript

DEFAULT_SECONDS = 600
_CONNECTING_SECONDS = 3.0
Runner = Callable[[SignedJob, Watcher], Finished]  # Launches a job and follows it to its end.


@dataclass(frozen=True)
class Listing:
    columns: SiteColumns
    absences: list[str]


def list_columns(session: Session, names: Sequence[str], timeout: int | None, run: Runner) -> Listing:
    sites = _chosen_sites(session, names)
    reasons = {site.name: site.obstacle or "offline" for site in sites if not site.online}
    asked = [name for name in names or [site.name for site in sites] if name not in reasons]
    if sites and not asked:
        raise SmrError("sites", f"No site is online: {', '.join(reasons)}. Ask their operators to start them.")
    seconds = DEFAULT_SECONDS if timeout is None else timeout
    listing = _ask(session, session.sign(ListColumns(), asked, seconds), reasons, run)
    answered = list(listing.columns.columns)
    revision = min([session.aggregator_revision, *(site.revision for site in sites if site.name in answered)])
    if listing.columns.has_text_beside_booleans() and revision >= ListColumns(yes_no=True).revision:
        closer = _ask(session, session.sign(ListColumns(yes_no=True), answered, seconds), {}, run)
        return Listing(closer.columns, listing.absences + closer.absences)
    return listing


def _ask(session: Session, signed: SignedJob, reasons: dict[str, str], run: Runner) -> Listing:
    def give_up_on_the_absent(status: pb.JobStatus) -> None:
        reasons.update({wait.site: wait.reason for wait in status.waits})
        if status.waits and not any(wait.reason.startswith(("computing", "reading")) for wait in status.waits):
            session.cancel(signed.id)

    finished = run(signed, give_up_on_the_absent)
    exchanges = open_transcript(session.transcript(signed.id), session.member.aggregator_key).exchanges
    answers = dict(sorted(exchanges[0].answers.items())) if exchanges else {}
    catalogues = {site: answer for site, answer in answers.items() if isinstance(answer, Catalogue)}
    if not catalogues and finished.outcome.error_code != "cancelled":
        finished.result()
    absences = [
        answer.for_analyst(site)
        if isinstance(answer := answers.get(site), Refusal)
        else f"Site {site} did not answer ({reasons.get(site, 'no reply')}), so its columns are not listed."
        for site in sorted({*reasons, *signed.job.sites} - catalogues.keys())
    ]
    if not catalogues:
        raise SmrError("sites", " ".join([*absences, "See `smr-server sites`."]))
    return Listing(side_by_side(signed.id, signed.job.task, catalogues), absences)


def _chosen_sites(session: Session, names: Sequence[str]) -> list[pb.Site]:
    """Give a site that has just been started a moment to connect."""
    deadline = time.monotonic() + _CONNECTING_SECONDS
    while True:
        sites = [site for site in session.sites() if not names or site.name in names]
        if all(site.online for site in sites) or time.monotonic() > deadline:
            return sites
        time.sleep(0.2)
