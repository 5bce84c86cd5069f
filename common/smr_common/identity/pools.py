"""A pool's members and their keys, and the short code by which operators compare them."""

import base64
import hashlib
import json
from dataclasses import dataclass
from functools import cached_property

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from smr_common.errors import SmrError
from smr_common.limits import require_within
from smr_common.protocol.job import check_member_name

LEAST_MEMBERS = 3  # Of two, each could subtract its own part and read the other's.
_CODE_CHARACTERS = 20


@dataclass(frozen=True)
class Pool:
    name: str
    keys: dict[str, bytes]  # Each member's signing key.

    def __post_init__(self) -> None:
        for name in (self.name, *self.keys):
            check_member_name(name)
        require_within("sites", len(self.keys))
        if len(set(self.keys.values())) < max(LEAST_MEMBERS, len(self.keys)):
            raise SmrError("pool", f"A pool needs at least {LEAST_MEMBERS} different sites. Name more.")

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(sorted(self.keys))

    @cached_property
    def id(self) -> str:
        """The same members are the same pool, under any name."""
        return hashlib.sha256(self.members_json().encode()).hexdigest()

    def members_json(self) -> str:
        return json.dumps({name: self.keys[name].hex() for name in self.members})

    @classmethod
    def from_json(cls, name: str, members: str) -> "Pool":
        return cls(name, {member: bytes.fromhex(key) for member, key in json.loads(members).items()})

    def code(self) -> str:
        return short_code(b"smr pool code", f"{self.name} {self.id}")

    def has_code(self, typed: str) -> bool:
        return is_code(typed, self.code())


def short_code(purpose: bytes, text: str) -> str:
    """The aggregator could search for two texts with one code, so each try is made dear."""
    letters = base64.b32encode(Scrypt(purpose, 20, 2**14, 8, 1).derive(text.encode())).decode()
    return "-".join(letters[start : start + 4] for start in range(0, _CODE_CHARACTERS, 4))


def is_code(typed: str, code: str) -> bool:
    return "".join(filter(str.isalnum, typed)).upper() == code.replace("-", "")
