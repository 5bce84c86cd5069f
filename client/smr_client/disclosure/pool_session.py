"""One member's part in one job of its pool: its keys, the totals so far, and its shares.

A step takes several turns. In each, every member sends one message. The job's first turn carries the members' keys, and
its second a key that they have in common; the aggregator relays both to all. Later turns carry blind shares, and it
returns their sum. The last has the answer. With a member of release 0.2.0 there is no common key: shares are sealed for
each member instead, and all are relayed.

Invariants:
- A relay counts only if it has one message of each pinned member, signed by its pinned key, for this very request
  and the turn before, and this site's own is the one that it sent. A sum counts only if `blind_shares` finds it whole.
- All that a restart needs is stored with the next message that leaves.
"""

import hashlib
import json
from collections.abc import Collection, Mapping

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.keywrap import InvalidUnwrap

from smr_client.disclosure import subtraction
from smr_client.disclosure.blind_shares import BlindShares, NotWhole
from smr_client.disclosure.masks import PairKeys, derive
from smr_client.party import NotYetAdded, Party
from smr_common.arrays import Arrays
from smr_common.identity.pools import Pool
from smr_common.limits import BLIND_SUM_REVISION
from smr_common.protocol import fixed_point
from smr_common.protocol.blind_sum import Limbs
from smr_common.protocol.fixed_point import NumberForm
from smr_common.protocol.messages import BlindShare, Body, PoolKey, Reply, SealedShare, Share, Sums
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database

_COMMON_KEY = "common key"  # It is kept, and erased, as one of the job's totals.
_KEY_HEADER = json.dumps({_COMMON_KEY: [["word", [4]]]})


def broken_protocol(detail: str) -> Refusal:
    return Refusal(Code.BAD_REQUEST, detail=f"The pool's messages were not relayed faithfully: {detail}.")


class PoolSession:
    def __init__(self, state: Database, job: str, site: str, pool: Pool, secret: bytes) -> None:
        self.pool = pool
        self.party = Party(site, pool.members, pool.id, secret)
        self.max_rounds = 0  # The least that any member allows.
        self._state, self._job = state, job
        self._keys: PairKeys | None = None
        self._blind: BlindShares | None = None
        self._unsaved: list[tuple[str, bytes]] = []
        self._heard: tuple[bytes, int] | None = None
        row = state.one("SELECT private_key, offers FROM pool_jobs WHERE job = ?", job)
        self._private = X25519PrivateKey.from_private_bytes(row[0]) if row else X25519PrivateKey.generate()
        self._offers: str | None = None
        if row and row[1]:
            self._take_offers(row[1])
        for header, total in state.query("SELECT header, total FROM pool_totals WHERE job = ?", job):
            self._take_totals(header, total)

    def party_for(self, request: SignedRequest, needs_totals: bool) -> Party:
        """Raise `NotYetAdded` until the members have their keys."""
        may_add_blindly = needs_totals and request.pool_revision >= BLIND_SUM_REVISION
        if self._keys is None or (may_add_blindly and not self.party.totals):
            raise NotYetAdded({})
        self.party.revision = request.pool_revision
        return self.party

    def for_members(self, request: SignedRequest, wanted: NotYetAdded, max_rounds: int) -> tuple[Body, str]:
        """Return the next message that only the members can use, and the audit log's words for it."""
        if self._keys is None:
            return self._offer(max_rounds), f"its key for this job of the pool {self.pool.name}"
        if wanted.addends:
            totals = ", ".join(wanted.addends)
            return self._seal(request, wanted.addends), f"a share, for the members alone, of: {totals}"
        if self.party.site != self.pool.members[0]:
            return SealedShare(b"", ()), "its wish for the members' common key"
        key = derive(self._private.private_bytes_raw(), b"smr common key")
        return self._keys.seal(key, self._context(request, request.turn)), "the members' common key, for them alone"

    def _offer(self, max_rounds: int) -> PoolKey:
        history = tuple(map(bytes.fromhex, subtraction.history(self._state, self.pool.id)))
        return PoolKey(bytes.fromhex(self.pool.id), self._private.public_key().public_bytes_raw(), max_rounds, history)

    def hear(self, request: SignedRequest, replies: Mapping[str, Reply], total: Limbs | None) -> None:
        """Take in the last turn's messages, whose signatures the gate has verified, or its own and their `total`."""
        if self._heard == (request.hash, request.turn):
            return
        expected = (self._job, request.step, request.hash, self.pool.name, request.turn - 1)
        if any((r.job, r.step, r.request_hash, r.pool, r.turn) != expected for r in replies.values()):
            raise broken_protocol("a member answered another request")
        offers = {name: reply.body for name, reply in replies.items() if isinstance(reply.body, PoolKey)}
        shares = {name: reply.body for name, reply in replies.items() if isinstance(reply.body, SealedShare)}
        own, context = replies[self.party.site].body, self._context(request, request.turn - 1)
        if total is not None and isinstance(own, BlindShare) and self._blind:
            self._hear_total(self._blind, own, total, context)
        elif len(offers) == len(self.pool.keys):
            self._hear_offers(offers)
        elif len(shares) == len(self.pool.keys) and self._keys:
            self._hear_shares(self._keys, shares, context)
        else:
            raise broken_protocol("the members are at different stages")
        self._heard = request.hash, request.turn

    def _seal(self, request: SignedRequest, addends: Mapping[str, Arrays]) -> Body:
        """Return this member's share of totals that the members alone will learn."""
        header = json.dumps({name: fixed_point.forms_of(arrays) for name, arrays in addends.items()})
        masked = self._masked(request, tuple(array for arrays in addends.values() for array in arrays), header)
        if self._blind:
            return self._blind.share(masked, _all_forms(header), header.encode(), self._context(request, request.turn))
        assert self._keys
        return self._keys.seal(header.encode() + b"\n" + masked, self._context(request, request.turn))

    def assent(self, request: SignedRequest, answer: bytes) -> Body | None:
        """Return a share of the answer's hash, or None once every member has sent one of the very same answer."""
        name, digest = f"{request.step}: assent", np.frombuffer(hashlib.sha256(answer).digest(), np.uint64)
        if name not in self.party.totals:
            return self._seal(request, {name: (digest,)})
        if (self.party.totals[name][0] != digest * np.uint64(len(self.pool.keys))).any():
            raise Refusal(Code.BAD_REQUEST, detail="The members' answers differ. Check that their policies agree.")
        return None

    def share(self, request: SignedRequest, sums: Sums) -> Share:
        """Return this member's share of totals that the aggregator will learn."""
        arrays = tuple(np.asarray(array, dtype=np.float64) for array in sums.arrays)
        return Share(tuple(array.shape for array in arrays), self._masked(request, arrays, ""))

    def save(self) -> None:
        """Call it inside the release's transaction. Doing so again changes nothing."""
        private = self._private.private_bytes_raw()
        self._state.query("INSERT OR REPLACE INTO pool_jobs VALUES (?, ?, ?)", self._job, private, self._offers)
        for header, total in self._unsaved:
            self._state.query("INSERT OR IGNORE INTO pool_totals VALUES (?, ?, ?)", self._job, header, total)

    def _context(self, request: SignedRequest, turn: int) -> bytes:
        return json.dumps([self.pool.id, self._job, request.step, turn, request.hash.hex()]).encode()

    def _masked(self, request: SignedRequest, arrays: Arrays, header: str) -> bytes:
        assert self._keys
        try:
            encoded = fixed_point.encode(arrays)
        except OverflowError:
            raise Refusal(Code.NOT_FINITE, detail="A sum is too large for a pool. Rescale the columns.") from None
        context = self._context(request, request.turn) + header.encode()
        return self._keys.masked(encoded, fixed_point.forms_of(arrays), context)

    def _hear_offers(self, offers: Mapping[str, PoolKey]) -> None:
        if any(offer.pool_id.hex() != self.pool.id for offer in offers.values()):
            raise broken_protocol("a member has pinned other members or keys")
        if offers[self.party.site].key != self._private.public_key().public_bytes_raw():
            raise broken_protocol("this site no longer has its key for the job")
        text = json.dumps(
            {n: [o.key.hex(), o.max_rounds, [p.hex() for p in o.history]] for n, o in sorted(offers.items())}
        )
        if self._offers not in (None, text):
            raise broken_protocol("the members' keys have changed")
        self._take_offers(text)

    def _take_offers(self, text: str) -> None:
        offers = json.loads(text)
        try:
            self._keys = PairKeys(self.party.site, self._private, {n: bytes.fromhex(o[0]) for n, o in offers.items()})
        except ValueError:
            raise broken_protocol("a member's key is not an X25519 key") from None
        self._offers, self.max_rounds = text, min(rounds for _, rounds, _ in offers.values())
        self.party.histories = {name: frozenset(history) for name, (_, _, history) in offers.items()}

    def _hear_total(self, blind: BlindShares, own: BlindShare, limbs: Limbs, context: bytes) -> None:
        try:
            header = blind.header_of(own, context).decode()
            self._keep(header, blind.open(limbs, _all_forms(header), header.encode(), context))
        except (NotWhole, InvalidTag):
            raise broken_protocol("the sum is not that of every member's share of the same totals") from None

    def _hear_shares(self, keys: PairKeys, shares: Mapping[str, SealedShare], context: bytes) -> None:
        first, is_key = self.pool.members[0], not any(shares[name].keys for name in self.pool.members[1:])
        try:
            contents = [keys.open(name, shares[name], context) for name in ([first] if is_key else shares)]
        except (InvalidUnwrap, InvalidTag, IndexError, ValueError):
            raise broken_protocol("a share was not sealed for this site") from None
        opened = [content.partition(b"\n") for content in contents]
        if is_key and len(contents[0]) == 32:
            self._keep(_KEY_HEADER, contents[0])
        elif is_key or len({(header, len(masked)) for header, _, masked in opened}) > 1:
            raise broken_protocol("the members are adding up different things")
        else:
            header = opened[0][0].decode()
            self._keep(header, fixed_point.add_up((masked for _, _, masked in opened), _all_forms(header)))

    def _keep(self, header: str, total: bytes) -> None:
        self._unsaved = [(header, total)]
        self._take_totals(header, total)

    def _take_totals(self, header: str, total: bytes) -> None:
        arrays = iter(fixed_point.decode(total, _all_forms(header)))
        self.party.totals |= {name: tuple(next(arrays) for _ in own) for name, own in _forms(header).items()}
        if header == _KEY_HEADER and self._keys:
            self._blind = BlindShares(self._keys, total)


def _forms(header: str) -> dict[str, list[NumberForm]]:
    return {name: [(kind, tuple(shape)) for kind, shape in forms] for name, forms in json.loads(header).items()}


def _all_forms(header: str) -> list[NumberForm]:
    return [form for own in _forms(header).values() for form in own]


def forget_all_but(state: Database, open_jobs: Collection[str]) -> bool:
    """Without its key, nobody can open an ended job's shares with this site's help. Return whether there was any."""
    ended = {job for (job,) in state.query("SELECT job FROM pool_jobs")} - set(open_jobs)
    for job in ended:
        with state.transaction():
            for table in ("pool_jobs", "pool_totals"):
                state.query(f"DELETE FROM {table} WHERE job = ?", job)
    return bool(ended)
