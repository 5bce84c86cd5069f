"""Compare site.db with the replies that the aggregator has stored. This shows a whole home that was put back."""

import grpc

from smr_client.continuity.checkpoint import CheckedState
from smr_client.disclosure import losses
from smr_client.disclosure.gate import own_answer
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity.membership import Member
from smr_common.identity.transport import CALL_SECONDS, METADATA, TRANSFER_SECONDS
from smr_common.runtime.database import Database
from smr_common.runtime.logs import log

FIRST_REVISION = 2  # An earlier aggregator cannot be asked.
_MOST_FETCHED = 5


def forgotten_steps(member: Member, channel: grpc.Channel, state: Database) -> list[pb.JobStep]:
    """Return the steps that only the aggregator remembers, on its word alone."""
    try:
        listed = SiteServiceStub(channel).ListReplies(pb.ListRepliesRequest(), CALL_SECONDS, METADATA)
    except grpc.RpcError as error:
        raise member.explain(error) from None
    return [step for step in listed.steps if losses.is_forgotten(state, step.job, step.step)]


def compare_with_aggregator(member: Member, channel: grpc.Channel, checked: CheckedState) -> None:
    """Raise `LedgerLost` if the aggregator can show an answer that the site signed and has forgotten."""
    for claimed in forgotten_steps(member, channel, checked.state)[:_MOST_FETCHED]:
        try:
            shown = SiteServiceStub(channel).GetReply(pb.GetReplyRequest(step=claimed), TRANSFER_SECONDS, METADATA)
        except grpc.RpcError as error:
            raise member.explain(error) from None
        step = own_answer(member.folder, shown.reply)
        if step and losses.is_forgotten(checked.state, *step):
            checked.advance(forgotten=step)
        log("evidence-ignored", "warning", detail="The aggregator listed a reply that it cannot show this site signed.")
