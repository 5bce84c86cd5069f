"""A site's two calls about studies: fetch those that are proposed, and say where each stands."""

from collections.abc import Callable, Iterable

import grpc

from smr_client.disclosure import study_decisions
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity.transport import CALL_SECONDS, METADATA, TRANSFER_SECONDS
from smr_common.limits import LIMITS
from smr_common.runtime.database import Database
from smr_common.study.proposal import Standing, open_study


def fetch_studies(channel: grpc.Channel, state: Database, site: str, complain: Callable[[str], None]) -> None:
    """One that cannot be read, or does not name this site, is passed over."""
    known = {entry.id for entry in study_decisions.entries(state)}
    for _ in range(LIMITS.studies):
        request = pb.ListStudiesRequest(known=sorted(known))
        listed = SiteServiceStub(channel).ListStudies(request, TRANSFER_SECONDS, METADATA)
        current, news = listed.current[: LIMITS.studies], []
        sent = [study for study in current if study not in known][: len(listed.studies)]
        for envelope in listed.studies[: len(sent)]:
            try:
                news.append(open_study(envelope.SerializeToString()))
            except SmrError as error:
                complain(f"A proposed study was passed over: {error}")
        study_decisions.note_proposals(state, set(current), [s for s in news if s.id in sent and site in s.keys])
        known.update(sent)
        if not sent or known.issuperset(current):
            return


def report_studies(channel: grpc.Channel, standings: Iterable[Standing], study_news: int = 0) -> None:
    request = pb.ReportStudiesRequest(standings=[each.message() for each in standings], study_news=study_news)
    SiteServiceStub(channel).ReportStudies(request, CALL_SECONDS, METADATA)
