"""The connection to the aggregator, made again whenever it breaks."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

import grpc

from smr_client.continuity.checkpoint import CheckedState
from smr_client.continuity.evidence import FIRST_REVISION, compare_with_aggregator
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity.authority_certificate import expiry_warning
from smr_common.identity.membership import Member
from smr_common.identity.transport import CALL_SECONDS, METADATA, TRANSFER_SECONDS, backoff, may_pass
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.runtime.logs import log

_LONGEST_PAUSE = 10.0
_DAY = 86_400


class Link:
    def __init__(self, member: Member, checked: CheckedState) -> None:
        self._member, self._checked = member, checked
        self._stub: SiteServiceStub | None = None
        self.aggregator_revision = 1  # As of the last greeting, which comes before any request.
        self._next_warning = 0.0

    def listen(self, hear: Callable[[pb.ListenResponse], None]) -> None:
        """Pass on the aggregator's news for ever. Raise only what waiting cannot cure."""
        pauses, complaint = backoff(_LONGEST_PAUSE), ""
        while True:
            try:
                self._member = self._member.reloaded()
                with self._member.channel() as channel:
                    greeting = self._member.greet(channel)
                    self.aggregator_revision = greeting.revision or 1
                    if greeting.certificate:
                        log("certificate-renewed")
                    if self.aggregator_revision >= FIRST_REVISION:
                        compare_with_aggregator(self._member, channel, self._checked)
                    self._stub = SiteServiceStub(channel)
                    # The aggregator ends the stream when the certificate is due, and we greet again.
                    for count, news in enumerate(self._stub.Listen(pb.ListenRequest(), metadata=METADATA)):
                        if count == 0:
                            log("connected", site=self._member.identity.name, aggregator=self._member.identity.address)
                            pauses, complaint = backoff(_LONGEST_PAUSE), ""
                        self._warn_of_expiry()
                        self._checked.require_in_place()
                        hear(news)
            except (grpc.RpcError, SmrError) as error:
                fault = error if isinstance(error, SmrError) else self._member.explain(error)
                if not may_pass(fault) and fault.code != "file":
                    raise fault from None
                if fault.message != complaint:
                    log("disconnected", "warning", detail=(complaint := fault.message))
            finally:
                self._stub = None
            time.sleep(next(pauses))

    def _warn_of_expiry(self) -> None:
        if time.time() >= self._next_warning:
            self._next_warning = time.time() + _DAY
            if warning := expiry_warning(self._member.reloaded().identity.authority):
                log("authority-expiring", "warning", detail=warning)

    def deliver(self, reply: Envelope, give_up: threading.Event) -> None:
        """Send until the aggregator has the reply. Raise if it rejects it."""
        self._checked.advance()
        for pause in backoff(_LONGEST_PAUSE / 5):
            try:
                if stub := self._stub:
                    stub.Submit(pb.SubmitRequest(reply=reply), timeout=TRANSFER_SECONDS, metadata=METADATA)
                    return
            except grpc.RpcError as error:
                if not may_pass(fault := self._member.identity.route.explain(error)):
                    raise fault from None
            except ValueError:  # The channel was closed under us.
                pass
            if give_up.wait(pause):
                return

    def mention(self, notice: Envelope) -> None:
        """Send once, if connected: the job goes on just as well without it."""
        with suppress(grpc.RpcError, ValueError):
            if stub := self._stub:
                stub.Submit(pb.SubmitRequest(reply=notice), timeout=CALL_SECONDS, metadata=METADATA)
