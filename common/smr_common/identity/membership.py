"""Invites, and the identity that a site or an analyst keeps after joining."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeVar

import grpc

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import MemberServiceStub
from smr_common.identity.addresses import join_address, split_address
from smr_common.identity.authority_certificate import is_renewal, is_same_authority, require_unexpired
from smr_common.identity.proxies import choose_proxy
from smr_common.identity.tls_keys import load_tls_key, new_tls_key, public_tls_key
from smr_common.identity.transport import CALL_SECONDS, METADATA, Route
from smr_common.runtime.files import read_file, write_file

_VERSION = 1
_IDENTITY, _KEY, _CERTIFICATE = "identity.json", "tls.key", "tls.pem"
_REJOIN = "Restore it from a backup, or join again with a new invite."


class Role(StrEnum):
    SITE = "site"
    ANALYST = "analyst"


@dataclass(frozen=True)
class Identity:
    """A member's name, and whom it trusts. Keys are public Ed25519 keys in hex."""

    name: str
    role: str
    address: str
    authority: str
    aggregator_key: str
    analysts: dict[str, str]  # Those enrolled when the invite was made.
    proxy: str
    server_name: str

    @property
    def route(self) -> Route:
        return Route(self.address, self.authority, self.proxy, self.server_name)


@dataclass(frozen=True)
class Invite(Identity):
    """An identity, and a throwaway TLS credential that is good for one enrolment."""

    expires: float
    key: str
    certificate: str


_Document = TypeVar("_Document", bound=Identity)
_Response = TypeVar("_Response")


def write_document(path: Path, document: Identity) -> None:
    write_file(path, json.dumps({"version": _VERSION} | asdict(document), indent=2) + "\n", private=True)


def _read_document(kind: type[_Document], path: Path, advice: str) -> _Document:
    try:
        content: dict[str, Any] = json.loads(read_file(path, advice))
        if (version := content.pop("version")) != _VERSION:
            raise SmrError("version", f"{path} has format {version}, and this release reads {_VERSION}. Upgrade smr.")
        expected = {
            field.name: {"analysts": dict, "expires": (int, float)}.get(field.name, str) for field in fields(kind)
        }
        if not all(isinstance(content[name], types) for name, types in expected.items()):  # type: ignore[arg-type]
            raise TypeError
        for key in (content["aggregator_key"], *content["analysts"].values()):
            bytes.fromhex(key)
        return kind(**content)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise SmrError("keys", f"{path} is not a sound {kind.__name__.lower()} file. {advice}") from None


@dataclass(frozen=True)
class Member:
    folder: Path
    identity: Identity

    @staticmethod
    def exists(folder: Path) -> bool:
        return (folder / _IDENTITY).exists()

    @classmethod
    def load(cls, folder: Path, advice: str) -> "Member":
        if not cls.exists(folder):
            raise SmrError("not-joined", f"{folder.parent} holds no identity. {advice} Or give another --home.")
        return cls(folder, _read_document(Identity, folder / _IDENTITY, _REJOIN))

    def reloaded(self) -> "Member":
        """Take up what has changed on disk since, such as the aggregator's address."""
        return Member(self.folder, _read_document(Identity, self.folder / _IDENTITY, _REJOIN))

    @property
    def aggregator_key(self) -> bytes:
        return bytes.fromhex(self.identity.aggregator_key)

    def credentials(self) -> tuple[bytes, bytes]:
        key = read_file(self.folder / _KEY, _REJOIN)
        load_tls_key(key)
        return key, read_file(self.folder / _CERTIFICATE, _REJOIN)

    def channel(self) -> grpc.Channel:
        return self.identity.route.channel(*self.credentials())

    def greet(self, channel: grpc.Channel) -> pb.GreetResponse:
        """Check the connection, and keep any renewed certificate that the aggregator sends."""
        try:
            greeting = MemberServiceStub(channel).Greet(pb.GreetRequest(), timeout=CALL_SECONDS, metadata=METADATA)
        except grpc.RpcError as error:
            raise self.explain(error) from None
        if greeting.certificate:
            self.keep_certificate(greeting.certificate)
        if is_renewal(greeting.authority, self.identity.authority):
            write_document(self.folder / _IDENTITY, replace(self.reloaded().identity, authority=greeting.authority))
        return greeting

    def call(self, revision: int, feature: str, call: Callable[[grpc.Channel], _Response]) -> _Response:
        """Connect for one call. It needs `feature`, which an aggregator has from this revision on."""
        with self.channel() as channel:
            if self.greet(channel).revision < revision:
                lacks = f"The aggregator runs an earlier release, which has no {feature}."
                raise SmrError("version", f"{lacks} Ask its administrator to upgrade smr.")
            try:
                return call(channel)
            except grpc.RpcError as error:
                raise self.explain(error) from None

    def set_address(self, address: str, proxy: str) -> "Member":
        """Save another way to the aggregator, once the same aggregator has answered by it."""
        now = self.identity
        address = join_address(*split_address(address, split_address(now.address)[1])) if address else now.address
        proxy = choose_proxy(proxy, now.proxy)
        moved = Member(self.folder, replace(now, address=address, proxy=proxy))
        try:
            with moved.channel() as channel:
                moved.greet(channel)
        except SmrError as error:
            if error.code != "unreachable":
                raise
            raise SmrError(
                "unreachable",
                f"This federation's aggregator does not answer at {address}, so nothing was changed. Check the "
                "address and the proxy, and that the aggregator runs with this host among the `hosts` of server.yaml.",
            ) from None
        write_document(self.folder / _IDENTITY, replace(self.reloaded().identity, address=address, proxy=proxy))
        return self.reloaded()

    def explain(self, error: grpc.RpcError) -> SmrError:
        """gRPC reports a rejected certificate only as a closed socket, so look at those that we hold."""
        from cryptography import x509  # Slow to import, and needed only after a failure.

        fault = self.identity.route.explain(error)
        if fault.code != "unreachable":
            return fault
        try:
            require_unexpired(self.identity.authority)
            end = x509.load_pem_x509_certificate(self.credentials()[1]).not_valid_after_utc
        except SmrError as cause:
            return cause
        except ValueError:
            return SmrError("keys", f"{self.folder / _CERTIFICATE} is damaged. {_REJOIN}")
        if end.timestamp() < time.time():
            return SmrError("expired", f"The certificate expired on {end:%Y-%m-%d}. Join again with a new invite.")
        return fault

    def keep_certificate(self, certificate: str) -> None:
        write_file(self.folder / _CERTIFICATE, certificate, private=True)

    def save(self, certificate: str) -> None:
        self.keep_certificate(certificate)
        write_document(self.folder / _IDENTITY, self.identity)


def ensure_tls_key(folder: Path) -> bytes:
    """Make the member's TLS key unless it exists, and return its public half."""
    if not (folder / _KEY).exists():
        write_file(folder / _KEY, new_tls_key(), private=True)
    return public_tls_key(read_file(folder / _KEY))


def read_invite(path: Path, role: Role) -> Invite:
    invite = _read_document(Invite, path, "Use the file that `smr-server invite` wrote.")
    if invite.role != role:
        command = "smr-client" if invite.role == Role.SITE else "smr-server"
        raise SmrError("invite", f"This invite is for the {invite.role} {invite.name}. Use it with `{command} join`.")
    return invite


def require_same_member(member: Member, invite: Invite) -> None:
    name, home = member.identity.name, member.folder.parent
    if not is_same_authority(member.identity.authority, invite.authority):
        raise SmrError("invite", f"{home} has joined as {name} already, in another federation. Give another --home.")
    if name != invite.name:
        raise SmrError("invite", f"{home} has joined as {name} already, not as {invite.name}. Give another --home.")


def join(folder: Path, invite: Invite, signing_key: bytes, proxy: str) -> Member:
    """Enrol the keys in `folder`. If the answer gets lost, joining again with the same invite is safe."""
    saved = ""
    if Member.exists(folder):
        earlier = Member(folder, _read_document(Identity, folder / _IDENTITY, "Delete it and join again."))
        require_same_member(earlier, invite)
        saved = earlier.identity.proxy
    shared = {field.name: getattr(invite, field.name) for field in fields(Identity)}
    identity = replace(Identity(**shared), proxy=choose_proxy(proxy, saved))
    request = pb.EnrolRequest(tls_key=ensure_tls_key(folder), signing_key=signing_key)
    try:
        with identity.route.channel(invite.key.encode(), invite.certificate.encode()) as channel:
            response = MemberServiceStub(channel).Enrol(request, timeout=CALL_SECONDS, metadata=METADATA)
    except grpc.RpcError as error:
        fault = identity.route.explain(error)
        if fault.code == "unreachable":
            require_unexpired(invite.authority)
            if invite.expires < time.time():
                fault = SmrError("invite", "The invite has expired. Ask for a new one.")
        raise fault from None
    member = Member(folder, identity)
    member.save(response.certificate)
    return member
