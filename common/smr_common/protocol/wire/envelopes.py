"""Sign and verify payloads. No I/O.

Invariants:
- Nothing is parsed before its signature is verified, and what is parsed is the bytes that were signed.
- The signature covers the payload's type, so one kind of message cannot pass for another.
- A message with an unknown field, at any depth, is rejected.
"""

import hashlib
from enum import Enum
from typing import Any, Generic, TypeVar

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from google.protobuf.message import DecodeError, Message

from smr_common.errors import SmrError
from smr_common.generated.envelope_pb2 import Envelope, PayloadType

__all__ = ["Envelope"]

MessageT = TypeVar("MessageT", bound=Message)
EnumT = TypeVar("EnumT", bound=Enum)


def rejected(reason: str) -> SmrError:
    return SmrError("rejected", reason)


def key_fingerprint(key: bytes) -> str:
    return "key:" + hashlib.sha256(key).hexdigest()[:32]


def payload_hash(envelope: Envelope) -> bytes:
    return hashlib.sha256(envelope.payload).digest()


def payload_type(kind: type[Message]) -> PayloadType.ValueType:
    return PayloadType.Value(f"PAYLOAD_TYPE_{kind.DESCRIPTOR.name.upper()}")


def _signed_bytes(kind: type[Message], payload: bytes) -> bytes:
    name = kind.DESCRIPTOR.full_name.encode()
    return b"DSSEv1 %d %b %d %b" % (len(name), name, len(payload), payload)


def seal(message: Message, key: Ed25519PrivateKey) -> Envelope:
    payload = message.SerializeToString()
    return Envelope(
        type=payload_type(type(message)),
        payload=payload,
        signer=key.public_key().public_bytes_raw(),
        signature=key.sign(_signed_bytes(type(message), payload)),
    )


def unseal(envelope: Envelope, kind: type[MessageT], signer: bytes) -> MessageT:
    """Return the payload if it is a `kind` that `signer` signed."""
    if envelope.signer != signer:
        expected, actual = key_fingerprint(signer), key_fingerprint(envelope.signer)
        raise rejected(f"wrong signer: expected {expected}, got {actual}")
    if envelope.type != payload_type(kind):
        raise rejected(f"wrong payload type: expected a {kind.DESCRIPTOR.name}")
    payload = envelope.payload
    try:
        Ed25519PublicKey.from_public_bytes(signer).verify(envelope.signature, _signed_bytes(kind, payload))
    except (InvalidSignature, ValueError):
        raise rejected("bad signature") from None
    return parse(kind, payload)


def parse(kind: type[MessageT], data: bytes) -> MessageT:
    try:
        message = kind.FromString(data)
    except DecodeError:
        raise rejected(f"not a well-formed {kind.DESCRIPTOR.name}") from None
    reject_unknown_fields(message)
    # Protobuf lets a later copy of a field replace an earlier one, which would hide free bytes.
    if message.ByteSize() != len(data):
        raise rejected(f"the {kind.DESCRIPTOR.name} has repeated or padded fields")
    return message


def reject_unknown_fields(message: Message) -> None:
    # UnknownFieldSet looks at the top level only; DiscardUnknownFields recurses.
    size = message.ByteSize()
    message.DiscardUnknownFields()
    if message.ByteSize() != size:
        raise rejected(f"unknown fields in the {message.DESCRIPTOR.name}")


class EnumCodec(Generic[EnumT]):
    """Pairs one of our enums with the protobuf enum whose values have the same names."""

    def __init__(self, ours: type[EnumT], theirs: Any) -> None:
        prefix = theirs.Name(0).removesuffix("UNSPECIFIED")
        self._name = theirs.DESCRIPTOR.name
        self._numbers = {member: theirs.Value(prefix + member.name) for member in ours}
        self._members = {number: member for member, number in self._numbers.items()}

    def encode(self, member: EnumT) -> Any:
        return self._numbers[member]

    def decode(self, number: int) -> EnumT:
        if number not in self._members:  # Protobuf itself lets any number through.
            raise rejected(f"unknown {self._name} value {number}")
        return self._members[number]
