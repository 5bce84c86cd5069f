"""Find a job again, as its analyst signed it, from the requests in the audit log."""

from contextlib import suppress

from smr_common.errors import SmrError
from smr_common.generated.request_pb2 import Request
from smr_common.protocol.job import Job
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import open_job
from smr_common.runtime.database import Database


def asked_job(state: Database, job: str) -> Job | None:
    sql = "SELECT message FROM audit WHERE job = ? AND kind = 'request' AND length(message) LIMIT 1"
    if logged := state.one(sql, job):
        with suppress(SmrError):  # An earlier release may have admitted what this one would not.
            return open_job(Request.FromString(Envelope.FromString(logged[0]).payload).job).job
    return None
