"""gRPC over mutual TLS: the channel, its keepalive, and its errors in plain words."""

import os
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import grpc

from smr_common.errors import SmrError
from smr_common.identity.addresses import split_address
from smr_common.identity.proxies import Direct, Proxy, resolve_proxy
from smr_common.limits import LIMITS, PROTOCOL_VERSION, REVISION

VERSION_KEY, REVISION_KEY, CODE_KEY = "smr-protocol", "smr-revision", "smr-code"
METADATA = ((VERSION_KEY, str(PROTOCOL_VERSION)), (REVISION_KEY, str(REVISION)))
CALL_SECONDS = 20
TRANSFER_SECONDS = 1_800  # A large reply on a slow line. Keepalive notices a dead one much sooner.
Options = list[tuple[str, int | str]]
# Cloud gateways cut a connection that is idle for four minutes, and some proxies after one.
PING_INTERVAL_SECONDS, PING_TIMEOUT_SECONDS = 15, 20
_PASSING = ("unreachable", "storage")


def common_options() -> Options:
    return [
        ("grpc.max_receive_message_length", LIMITS.message_bytes),
        ("grpc.max_send_message_length", LIMITS.message_bytes),
        ("grpc.keepalive_time_ms", 1_000 * PING_INTERVAL_SECONDS),
        ("grpc.keepalive_timeout_ms", 1_000 * PING_TIMEOUT_SECONDS),
        ("grpc.http2.ping_timeout_ms", 1_000 * PING_TIMEOUT_SECONDS),  # This is the one that ends a dead link.
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
    ]


@dataclass(frozen=True)
class Route:
    address: str  # host:port
    authority: str  # The CA's certificate as PEM.
    proxy: str = ""  # An HTTP CONNECT proxy, DIRECT, or empty to follow the environment.
    server_name: str = ""  # What the certificate must name, if not the address's host.

    def first_hop(self) -> Proxy | Direct:
        return resolve_proxy(self.address, self.proxy, os.environ)

    def channel(self, key: bytes, certificate: bytes) -> grpc.Channel:
        options = [
            *common_options(),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.max_reconnect_backoff_ms", 2_000),
            ("grpc.enable_http_proxy", 0),
        ]
        target, name = self.address, self.server_name
        if isinstance(proxy := self.first_hop(), Proxy):
            # With `grpc.http_proxy`, gRPC would apply no_proxy again by its own rules. So dial the proxy ourselves.
            target, name = proxy.address, name or split_address(self.address)[0]
            options.append(("grpc.http_connect_server", self.address))
            options += [("grpc.http_connect_headers", f"{header}: {value}") for header, value in proxy.headers.items()]
        if name:
            options.append(("grpc.ssl_target_name_override", name))
        credentials = grpc.ssl_channel_credentials(self.authority.encode(), key, certificate)
        return grpc.secure_channel(f"dns:///{target}", credentials, options)

    def explain(self, error: grpc.RpcError) -> SmrError:
        """Return the aggregator's own error if it gave one; otherwise the call did not get through."""
        trailing = dict(cast(Any, error.trailing_metadata()) or ())
        details = error.details() or ""
        if CODE_KEY in trailing:
            return SmrError(str(trailing[CODE_KEY]), details)
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            return SmrError(
                "version", f"{self.address} does not speak protocol {PROTOCOL_VERSION}. Upgrade the older end."
            )
        if error.code() is grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in details:
            return SmrError("limit", f"A message is over {LIMITS.message_bytes:,} bytes. Use fewer blocks or terms.")
        return SmrError(
            "unreachable",
            f"No answer from the aggregator at {self.address} ({details.rpartition(': ')[2] or error.code().name}). "
            "Check that `smr-server serve` is running; at a site, `smr-client doctor` finds the cause.",
        )


def may_pass(error: SmrError) -> bool:
    """Whether the same call may succeed later."""
    return error.code in _PASSING


def backoff(longest: float) -> Iterator[float]:
    """Yield growing pauses, with jitter so that sites do not all return at once."""
    pause = 0.1
    while True:
        yield pause * random.uniform(0.5, 1.0)
        pause = min(longest, pause * 1.6)
