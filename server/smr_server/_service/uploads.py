"""Replies that arrive in parts. They are kept in memory: after a restart, a site starts again."""

from collections.abc import Collection

from smr_common.generated import service_pb2 as pb
from smr_common.limits import require_within
from smr_common.protocol.wire.envelopes import Envelope, parse, rejected


class Uploads:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], tuple[bytes, bytearray]] = {}  # By site and job: the tag, and the bytes.

    def add(self, site: str, part: pb.SubmitPartRequest) -> tuple[int, Envelope | None]:
        """Return how much has arrived, and the reply once that is all."""
        require_within("message_bytes", part.size)
        tag, data = self._open.get((site, part.job), (b"", bytearray()))
        if tag != part.tag:
            data = bytearray()
        self._open[site, part.job] = part.tag, data
        if part.offset == len(data):
            data += part.data
        if len(data) < part.size:
            return len(data), None
        del self._open[site, part.job]
        if len(data) > part.size:
            raise rejected("a reply that is longer than it said")
        return len(data), parse(Envelope, bytes(data))

    def keep_only(self, jobs: Collection[str]) -> None:
        self._open = {key: upload for key, upload in self._open.items() if key[1] in jobs}
