"""A plan as its analyst has signed it for some sites, and what a site can have decided on it. No I/O."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.errors import SmrError
from smr_common.generated import study_pb2 as pb
from smr_common.identity.pools import LEAST_MEMBERS, Pool, short_code
from smr_common.limits import require_within
from smr_common.protocol.job import check_member_name, require
from smr_common.protocol.wire.envelopes import EnumCodec, Envelope, parse, rejected, seal, unseal
from smr_common.refusals import WHY_CHARACTERS
from smr_common.study.plan import StudyPlan
from smr_common.study.reading import check_plan

EDITION_BYTES = 8


@dataclass(frozen=True)
class Study:
    """Its signature is sound. Whether to trust `envelope.signer` is the holder's decision."""

    plan: StudyPlan
    proposer: str
    keys: dict[str, bytes]  # Each site's signing key, by name.
    envelope: Envelope

    def __post_init__(self) -> None:
        require_within("sites", len(self.keys))
        for name in (self.proposer, *self.keys):
            check_member_name(name)
        require(self.keys, "A study needs at least one site.")
        require(self.plan.analyses, "The plan has no `analyses`, so there is nothing to run. Add one.")
        if self.plan.pool and len(set(self.keys.values())) < max(LEAST_MEMBERS, len(self.keys)):
            raise SmrError("pool", f"The plan has `pool: true`, which needs {LEAST_MEMBERS} sites. Give it more.")

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(sorted(self.keys))

    @cached_property
    def id(self) -> str:
        """The plan's comments and layout do not count."""
        keys = {site: self.keys[site].hex() for site in self.sites}
        identity = json.dumps([self.plan.digest, keys, self.proposer, self.envelope.signer.hex()])
        return hashlib.sha256(identity.encode()).hexdigest()

    @cached_property
    def code(self) -> str:
        return short_code(b"smr study code", self.id)

    @cached_property
    def pool(self) -> Pool | None:
        return Pool(self.plan.name, self.keys) if self.plan.pool else None

    def admits(self, analyst: str, key: bytes) -> bool:
        """The plan has only the names of further analysts. A site checks their keys as for any job."""
        return (analyst, key) == (self.proposer, self.envelope.signer) or analyst in self.plan.analysts


def sign_study(plan: StudyPlan, proposer: str, keys: Mapping[str, bytes], key: Ed25519PrivateKey) -> Study:
    sites = [pb.StudySite(name=name, signing_key=keys[name]) for name in sorted(keys)]
    return Study(plan, proposer, dict(keys), seal(pb.Study(plan=plan.content, proposer=proposer, sites=sites), key))


@lru_cache(maxsize=16)  # A site asks for each request.
def open_study(data: bytes) -> Study:
    """Verify and read the bytes of an envelope."""
    envelope = parse(Envelope, data)
    message = unseal(envelope, pb.Study, envelope.signer)
    keys, checked = {site.name: site.signing_key for site in message.sites}, check_plan(message.plan)
    if len(keys) < len(message.sites):
        raise rejected("the study names a site twice")
    if checked.plan is None:
        raise rejected(
            f"this release cannot read the study's plan, and may need an upgrade: {checked.mistakes[0].message}"
        )
    return Study(checked.plan, message.proposer, keys, envelope)


class Decision(StrEnum):
    WAITING = "waiting"
    APPROVED = "approved"
    DENIED = "denied"
    WITHDRAWN = "withdrawn"
    EXPIRED = "expired"
    FILES_CHANGED = "files-changed"


_DECISION = EnumCodec(Decision, pb.Decision)


@dataclass(frozen=True)
class Standing:
    """All that a site says of a study, outside its jobs."""

    study: str
    decision: Decision = Decision.WAITING
    why: str = ""  # The operator's own words.
    edition: bytes = b""  # Random. It changes when other files or rules are approved, and results are then stale.

    def message(self) -> pb.StudyStanding:
        return pb.StudyStanding(
            study=self.study, decision=_DECISION.encode(self.decision), why=self.why, edition=self.edition
        )

    @classmethod
    def of(cls, message: pb.StudyStanding) -> "Standing":
        if len(message.why) > WHY_CHARACTERS or len(message.edition) not in (0, EDITION_BYTES):
            raise rejected("a site's word on a study is longer than it may be")
        return cls(message.study, _DECISION.decode(message.decision), message.why, message.edition)
