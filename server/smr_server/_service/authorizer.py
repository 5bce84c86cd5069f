"""Every call passes `Authorizer`, which checks the protocol version, the peer and its role."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from google.protobuf.message import Message

from smr_common.errors import SmrError
from smr_common.identity.membership import Role
from smr_common.identity.transport import CODE_KEY, REVISION_KEY, VERSION_KEY, may_pass
from smr_common.limits import PROTOCOL_VERSION
from smr_common.protocol.wire.envelopes import reject_unknown_fields
from smr_common.runtime.database import DATABASE_FAULTS
from smr_common.runtime.logs import log
from smr_server._service import metrics
from smr_server._service.authority import Authority, read_certificate
from smr_server._service.config import Config
from smr_server._service.coordinator import Coordinator
from smr_server._service.job_store import JobStore
from smr_server._service.registry import Enrolled, Registry

Context = Any  # grpc.aio.ServicerContext, which is generic only in its stubs.
_STATUS = {
    "forbidden": grpc.StatusCode.PERMISSION_DENIED,
    "revoked": grpc.StatusCode.PERMISSION_DENIED,
    "invite": grpc.StatusCode.PERMISSION_DENIED,
    "version": grpc.StatusCode.FAILED_PRECONDITION,
    "limit": grpc.StatusCode.RESOURCE_EXHAUSTED,
    "job": grpc.StatusCode.NOT_FOUND,
}


def peer_of(context: Context) -> tuple[bytes, float]:
    return read_certificate(context.auth_context()["x509_pem_cert"][0])


def spoken(context: Context) -> tuple[str, int]:
    """Return the caller's version of the protocol, and its revision."""
    metadata = dict(context.invocation_metadata() or ())
    version, revision = (re.fullmatch("[0-9]{1,9}", str(metadata.get(key))) for key in (VERSION_KEY, REVISION_KEY))
    return version[0] if version else "none", max(1, int(revision[0])) if revision else 1


class Authorizer:
    def __init__(
        self, config: Config, authority: Authority, registry: Registry, store: JobStore, coordinator: Coordinator
    ) -> None:
        self.config, self.authority, self.registry, self.store, self.coordinator = (
            config,
            authority,
            registry,
            store,
            coordinator,
        )

    @asynccontextmanager
    async def call(self, request: Message, context: Context) -> AsyncIterator[bytes]:
        """Yield the peer's TLS key, and turn an error into a status with its code."""
        try:
            key, (theirs, revision) = peer_of(context)[0], spoken(context)
            self.registry.note_protocol(key, theirs, revision)
            if theirs != str(PROTOCOL_VERSION):
                message = f"The aggregator speaks protocol version {PROTOCOL_VERSION} and this end speaks {theirs}."
                raise SmrError("version", f"{message} Upgrade the older one.")
            reject_unknown_fields(request)
            yield key
        except SmrError as error:
            if error.code in DATABASE_FAULTS:  # A member must wait for the repair, not take the fault for its own.
                error = SmrError("storage", f"The aggregator has a fault. {error}")
            log(
                "call-refused",
                "warning",
                call=request.DESCRIPTOR.name,
                peer=context.peer(),
                code=error.code,
                detail=error.message,
            )
            metrics.CALLS_REFUSED.labels(error.code).inc()
            status = (
                grpc.StatusCode.UNAVAILABLE
                if may_pass(error)
                else _STATUS.get(error.code, grpc.StatusCode.INVALID_ARGUMENT)
            )
            await context.abort(status, error.message[:1_000], ((CODE_KEY, error.code),))

    def member(self, key: bytes, role: Role) -> Enrolled:
        """Streams ask again and again, so that a revocation reaches open connections."""
        member = self.registry.identify(key)
        if member.role != role:
            raise SmrError("forbidden", f"Only {role}s may do this, and {member.name} is enrolled as {member.role}.")
        return member
