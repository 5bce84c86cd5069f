"""`smr-client pool`: look at the pools that are proposed, accept one, or leave it."""

from dataclasses import dataclass

from smr_client.disclosure import audit
from smr_client.disclosure.gate import public_key
from smr_client.disclosure.pinned_pool import pin, pinned_pool, unpin
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import MemberServiceStub, SiteServiceStub
from smr_common.identity.membership import Member
from smr_common.identity.pools import Pool
from smr_common.identity.transport import CALL_SECONDS, METADATA
from smr_common.limits import POOL_REVISION
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.runtime.database import Database
from smr_common.runtime.display import printable, table


@dataclass(frozen=True)
class PoolListing:
    name: str
    code: str
    members: dict[str, str]  # Each with its key's fingerprint.
    accepted_by: tuple[str, ...]  # As the aggregator says.
    pinned: bool

    def text(self) -> str:
        state = (
            "This site answers only through it."
            if self.pinned
            else (
                f"Ask each operator, not through the aggregator, for the code that they see. If all are the same, run "
                f"`smr-client pool accept {self.name} --code CODE`."
            )
        )
        rows = [(f"  {name}", key, "accepted" * (name in self.accepted_by)) for name, key in self.members.items()]
        return "\n".join([printable(f"Pool {self.name}, code {self.code}"), table(rows), printable(state)])


def _proposals(member: Member) -> list[tuple[Pool, tuple[str, ...]]]:
    listed = member.call(
        POOL_REVISION, "pools", lambda c: MemberServiceStub(c).ListPools(pb.ListPoolsRequest(), CALL_SECONDS, METADATA)
    ).pools
    pools = ((Pool(p.name, {site.name: site.signing_key for site in p.members}), tuple(p.accepted_by)) for p in listed)
    return [(pool, accepted) for pool, accepted in pools if member.identity.name in pool.keys]


def _tell(member: Member, pool: str) -> None:
    member.call(
        POOL_REVISION,
        "pools",
        lambda c: SiteServiceStub(c).SetPool(pb.SetPoolRequest(pool=pool), CALL_SECONDS, METADATA),
    )


def list_pools(member: Member) -> list[PoolListing]:
    """The code is worked out here from the keys. The aggregator's word for it would prove nothing."""
    pinned, found = pinned_pool(member.folder), _proposals(member)
    if pinned and all(pool != pinned for pool, _ in found):
        found.append((pinned, ()))
    return [
        PoolListing(
            pool.name, pool.code(), {n: key_fingerprint(pool.keys[n]) for n in pool.members}, accepted, pool == pinned
        )
        for pool, accepted in found
    ]


def accept_pool(member: Member, state: Database, name: str, code: str) -> Pool:
    pool = next((pool for pool, _ in _proposals(member) if pool.name == name), None)
    if pool is None:
        raise SmrError("pool", f"No pool named {name} has this site. `smr-client pool list` shows those that do.")
    if pool.keys[member.identity.name] != public_key(member.folder):
        raise SmrError(
            "pool", f"Pool {name} has another key for this site. Do not accept it; tell the other operators."
        )
    if not pool.has_code(code):
        raise SmrError(
            "pool",
            f"That is not the code of the keys that this site was shown for {name}. Check the spelling. If it is "
            "right, someone has changed a member or a key: do not accept, and tell the other operators.",
        )
    if (pinned := pinned_pool(member.folder)) and pinned != pool:
        raise SmrError("pool", f"This site answers through the pool {pinned.name}. Run `smr-client pool leave` first.")
    audit.record(state, "decision", "", f"accepted the pool {name} of {', '.join(pool.members)}, code {pool.code()}")
    pin(member.folder, pool)
    _tell(member, name)
    return pool


def leave_pool(member: Member, state: Database) -> None:
    """This works without the aggregator. Run again, it only tells the aggregator."""
    if unpin(member.folder):
        audit.record(state, "decision", "", "left its pool")
    try:
        _tell(member, "")
    except SmrError as error:
        if error.code != "version":
            raise SmrError(
                error.code, f"This site is in no pool now. Run this again to tell the aggregator. {error}"
            ) from None
