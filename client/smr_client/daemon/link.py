"""The connection to the aggregator, made again whenever it breaks."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import grpc

from smr_client.continuity.checkpoint import CheckedState
from smr_client.continuity.evidence import FIRST_REVISION, compare_with_aggregator
from smr_client.daemon.transfers import fetch_relay, send_in_parts
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity.authority_certificate import expiry_warning
from smr_common.identity.membership import Member
from smr_common.identity.transport import CALL_SECONDS, METADATA, TRANSFER_SECONDS, backoff, may_pass
from smr_common.limits import PART_BYTES, PARTS_REVISION
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.runtime.logs import log

_Result = TypeVar("_Result")

_LONGEST_PAUSE = 10.0
_DAY = 86_400


class Connection:
    def __init__(self, member: Member, checked: CheckedState) -> None:
        self._member, self._checked = member, checked
        self._stub: SiteServiceStub | None = None
        self.site = member.identity.name
        self.channel: grpc.Channel | None = None  # While connected.
        self.aggregator_revision = 1  # As of the last greeting, which comes before any request.
        self._next_warning = 0.0

    def listen(self, hear: Callable[[pb.ListenResponse], None]) -> None:
        """Pass on the aggregator's news for ever. Raise only what waiting cannot cure."""
        pauses, complaint = backoff(_LONGEST_PAUSE), ""
        while True:
            since, has_lasted = None, True
            try:
                self._member = self._member.reloaded()
                with self._member.channel() as channel:
                    greeting = self._member.greet(channel)
                    self.aggregator_revision = greeting.revision or 1
                    if greeting.certificate:
                        log("certificate-renewed")
                    if self.aggregator_revision >= FIRST_REVISION:
                        compare_with_aggregator(self._member, channel, self._checked)
                    self._stub, self.channel = SiteServiceStub(channel), channel
                    # The aggregator ends the stream when the certificate is due, and we greet again.
                    for count, news in enumerate(self._stub.Listen(pb.ListenRequest(), metadata=METADATA)):
                        if count == 0:
                            log("connected", site=self._member.identity.name, aggregator=self._member.identity.address)
                            since = time.monotonic()
                        self._warn_of_expiry()
                        self._checked.require_in_place()
                        try:
                            hear(news)
                        except SmrError as error:
                            self.report(error)
                            raise
            except (grpc.RpcError, SmrError) as error:
                fault = error if isinstance(error, SmrError) else self._member.explain(error)
                # `limit` is an earlier aggregator's relay that is too large. It passes when that job ends.
                if not may_pass(fault) and fault.code not in ("file", "limit"):
                    raise fault from None
                has_lasted = fault.code == "unreachable"  # Any other fault would come again at once.
                complaint = "" if since and has_lasted else complaint
                if fault.message != complaint:
                    log("disconnected", "warning", detail=(complaint := fault.message))
            finally:
                self._stub = self.channel = None
            if since and (has_lasted or time.monotonic() - since > _LONGEST_PAUSE):
                pauses = backoff(_LONGEST_PAUSE)
            time.sleep(next(pauses))

    def report(self, error: SmrError) -> None:
        """Tell the aggregator, in no words of the site's own, that a fault of its disk keeps it from answering."""
        if error.code in ("storage", "file") and self.aggregator_revision >= PARTS_REVISION:
            with suppress(grpc.RpcError, ValueError):
                if stub := self._stub:
                    stub.ReportStorageFault(pb.ReportStorageFaultRequest(), timeout=CALL_SECONDS, metadata=METADATA)

    def _warn_of_expiry(self) -> None:
        if time.time() >= self._next_warning:
            self._next_warning = time.time() + _DAY
            if warning := expiry_warning(self._member.reloaded().identity.authority):
                log("authority-expiring", "warning", detail=warning)

    def deliver(self, job: str, reply: Envelope, give_up: threading.Event) -> None:
        """Send until the aggregator has the reply. Raise if it rejects it."""

        def send(stub: SiteServiceStub) -> None:
            if reply.ByteSize() > PART_BYTES and self.aggregator_revision >= PARTS_REVISION:
                send_in_parts(stub, job, reply)
            else:
                stub.Submit(pb.SubmitRequest(reply=reply), timeout=TRANSFER_SECONDS, metadata=METADATA)

        self._checked.advance()
        self._persist(send, give_up)

    def with_relay(self, job: str, request: SignedRequest, size: int, give_up: threading.Event) -> SignedRequest:
        """Fetch the members' messages, which were too large to come with the request."""
        relayed = self._persist(lambda stub: fetch_relay(stub, job, request.step, request.turn, size), give_up)
        return replace(request, relayed=tuple(relayed or ()))

    def _persist(self, call: Callable[[SiteServiceStub], _Result], give_up: threading.Event) -> _Result | None:
        for pause in backoff(_LONGEST_PAUSE / 5):
            try:
                if stub := self._stub:
                    return call(stub)
            except grpc.RpcError as error:
                if not may_pass(fault := self._member.identity.route.explain(error)):
                    raise fault from None
            except ValueError:  # The channel was closed under us.
                pass
            if give_up.wait(pause):
                break
        return None

    def mention(self, notice: Envelope) -> None:
        """Send once, if connected: the job goes on just as well without it."""
        with suppress(grpc.RpcError, ValueError):
            if stub := self._stub:
                stub.Submit(pb.SubmitRequest(reply=notice), timeout=CALL_SECONDS, metadata=METADATA)
