"""Large messages travel in parts, one at a time. On a slow line a ping would wait behind a whole one, and time out."""

import time
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity.transport import METADATA, TRANSFER_SECONDS
from smr_common.limits import LIMITS, PART_BYTES
from smr_common.protocol.wire.envelopes import Envelope, parse

_QUICK_SECONDS = 1.0


@dataclass
class _Pace:
    """Parts grow while they pass quickly."""

    size: int = PART_BYTES // 2

    def after(self, started: float) -> None:
        factor = 4 if time.monotonic() - started < _QUICK_SECONDS / 4 else 0.5
        if not _QUICK_SECONDS / 4 <= time.monotonic() - started <= 2 * _QUICK_SECONDS:
            self.size = int(min(max(factor * self.size, PART_BYTES // 8), LIMITS.part_bytes))


def send_in_parts(stub: SiteServiceStub, job: str, reply: Envelope) -> None:
    """The aggregator says how much it has, so a cut connection loses only one part."""
    data, offset, pace = reply.SerializeToString(), 0, _Pace()
    while offset < len(data):
        part = pb.SubmitPartRequest(
            job=job, tag=reply.signature, size=len(data), offset=offset, data=data[offset : offset + pace.size]
        )
        started = time.monotonic()
        offset = stub.SubmitPart(part, timeout=TRANSFER_SECONDS, metadata=METADATA).received
        pace.after(started)


def fetch_relay(stub: SiteServiceStub, job: str, step: int, turn: int, size: int) -> list[Envelope]:
    if size > LIMITS.relay_bytes:
        raise SmrError("limit", f"The pool's messages have {size:,} bytes, and {LIMITS.relay_bytes:,} are allowed.")
    data, pace = bytearray(), _Pace()
    while len(data) < size:
        wanted = pb.GetRelayRequest(step=pb.JobStep(job=job, step=step), turn=turn, offset=len(data), most=pace.size)
        started = time.monotonic()
        if not (part := stub.GetRelay(wanted, timeout=TRANSFER_SECONDS, metadata=METADATA).data):
            raise SmrError("rejected", "The aggregator no longer relays this turn.")
        data += part
        pace.after(started)
    return list(parse(pb.ListenResponse, bytes(data)).relayed)
