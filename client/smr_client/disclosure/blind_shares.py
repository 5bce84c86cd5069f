"""Shares that the aggregator adds up without being able to read or to change their sum. No I/O.

The members have a common key, which is new for each job. A share has three parts, all bound to the `context`:
- Its numbers, under the pairwise masks. The first member adds one more mask, from the common key, which hides the sum.
- For each other member, an HMAC under their pair's secret. A member that finds the sum of all those meant for it knows
  that every member sent a share in this very turn, even if the aggregator has the common key from one of them.
- A linear MAC of both under the common key, as in SPDZ2k (Cramer and others, 2018): eight inner products with secret
  random words, modulo 2^64, each under a pad of the member's own. The MACs add up to that of the sum. A changed limb is
  off by less than 2^48, so it passes one product with a chance of at most 2^-17, and all eight with 2^-136.
"""

import hmac

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from smr_client.disclosure.masks import PairKeys, derive, stream
from smr_common.protocol.blind_sum import Limbs, limbs_of, words_of
from smr_common.protocol.fixed_point import Accumulator, NumberForm, add_up, byte_length
from smr_common.protocol.messages import BlindShare

_PRODUCTS, _TAG_BYTES = 8, 16
_NONCE = bytes(12)  # Each key is used once.


class NotWhole(Exception):
    pass


class BlindShares:
    def __init__(self, pairs: PairKeys, common: bytes) -> None:
        self._pairs, self._common, self._place = pairs, common, list(pairs.secrets).index(pairs.site)
        self._tag_keys = [derive(secret, b"smr tag") for secret in pairs.secrets.values()]

    def share(self, masked: bytes, forms: list[NumberForm], header: bytes, context: bytes) -> BlindShare:
        """`masked` has the pairwise masks already. `header` names the totals, and `header_of` gives it back."""
        note, context = self._notes(context).encrypt(_NONCE, header, None), context + header
        if self._place == 0:
            masked = add_up((masked, self._outer_mask(context, len(masked))), forms)
        body = masked + b"".join(self._tag(key, self._place, context) for key in self._tag_keys)
        mac = self._products(limbs_of(body), context) + self._pads(context)[self._place]
        return BlindShare(body + mac.astype("<u8").tobytes(), note)

    def header_of(self, own: BlindShare, context: bytes) -> bytes:
        return self._notes(context).decrypt(_NONCE, own.note, None)

    def open(self, limbs: Limbs, forms: list[NumberForm], header: bytes, context: bytes) -> bytes:
        """Return the encoded total. Raise `NotWhole` unless `limbs` is the sum of every member's share of just this."""
        context, size, members = context + header, byte_length(forms), len(self._tag_keys)
        if 4 * len(limbs) != size + members * _TAG_BYTES + 8 * _PRODUCTS:
            raise NotWhole
        body, mac = limbs[: -2 * _PRODUCTS], words_of(limbs[-2 * _PRODUCTS :])
        tags = b"".join(self._tag(key, sender, context) for sender, key in enumerate(self._tag_keys))
        found = np.append(mac, words_of(body[size // 4 :]).reshape(members, -1)[self._place])
        expected = np.append(
            self._products(body, context) + self._pads(context).sum(axis=0),
            np.frombuffer(tags, "<u8").reshape(members, -1).sum(axis=0),
        )
        if not hmac.compare_digest(found.tobytes(), expected.tobytes()):
            raise NotWhole
        total = Accumulator.of(forms)
        total.words += words_of(body[: 2 * total.words.size])
        total.limbs += body[2 * total.words.size : size // 4].reshape(total.limbs.shape).astype(np.int64)
        total.add(self._outer_mask(context, size), subtract=True)
        return total.total()

    def _outer_mask(self, context: bytes, size: int) -> bytes:
        return stream(self._common, b"smr hide " + context, size)

    def _notes(self, context: bytes) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(derive(self._pairs.secrets[self._pairs.site], b"smr note " + context))

    def _tag(self, key: bytes, sender: int, context: bytes) -> bytes:
        return hmac.digest(key, b"%d %b" % (sender, context), "sha256")[:_TAG_BYTES]

    def _words(self, purpose: bytes, count: int) -> Limbs:
        return np.frombuffer(stream(self._common, purpose, 8 * count), "<u8")

    def _products(self, limbs: Limbs, context: bytes) -> Limbs:
        keys = (self._words(b"smr mac %d %b" % (number, context), len(limbs)) for number in range(_PRODUCTS))
        return np.array([key @ limbs for key in keys], dtype=np.uint64)

    def _pads(self, context: bytes) -> Limbs:
        return self._words(b"smr pad " + context, len(self._tag_keys) * _PRODUCTS).reshape(-1, _PRODUCTS)
