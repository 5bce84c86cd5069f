"""Pairwise masks, and shares that only the pool's members can open. No I/O.

Invariants:
- Each pair of members has an X25519 secret that is new for each job. Every key comes from it by HKDF, bound to a
  `context` that names the pool, the job, the step, the turn and the request.
- Of each pair, the member whose name sorts first adds their ChaCha20 stream and the other subtracts it. So the shares
  of all members add up to the total, and those of fewer add up to noise.
- A context must mask one value only. The gate sees to that: each turn has one answer, for ever.
"""

from collections.abc import Mapping
from secrets import token_bytes

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.keywrap import aes_key_unwrap, aes_key_wrap

from smr_common.protocol.fixed_point import Accumulator, NumberForm
from smr_common.protocol.messages import SealedShare

_NONCE = bytes(12)  # Each key is used once.


def derive(secret: bytes, purpose: bytes) -> bytes:
    return HKDF(hashes.SHA256(), 32, None, purpose).derive(secret)


def stream(secret: bytes, purpose: bytes, size: int) -> bytes:
    return Cipher(algorithms.ChaCha20(derive(secret, purpose), bytes(16)), None).encryptor().update(bytes(size))


class PairKeys:
    def __init__(self, site: str, private: X25519PrivateKey, public: Mapping[str, bytes]) -> None:
        self.site = site
        self.secrets = {
            name: private.exchange(X25519PublicKey.from_public_bytes(public[name])) for name in sorted(public)
        }

    def masked(self, encoded: bytes, forms: list[NumberForm], context: bytes) -> bytes:
        share = Accumulator.of(forms)
        share.add(encoded)
        for name, secret in self.secrets.items():
            if name != self.site:
                share.add(stream(secret, b"smr mask " + context, len(encoded)), subtract=name < self.site)
        return share.total()

    def seal(self, content: bytes, context: bytes) -> SealedShare:
        key = token_bytes(32)
        wrapped = tuple(aes_key_wrap(derive(secret, b"smr wrap " + context), key) for secret in self.secrets.values())
        return SealedShare(ChaCha20Poly1305(key).encrypt(_NONCE, content, context), wrapped)

    def open(self, sender: str, share: SealedShare, context: bytes) -> bytes:
        """Raise `InvalidUnwrap`, `InvalidTag` or `IndexError` unless it was sealed for this member in this context."""
        wrapped = share.keys[list(self.secrets).index(self.site)]
        key = aes_key_unwrap(derive(self.secrets[sender], b"smr wrap " + context), wrapped)
        return ChaCha20Poly1305(key).decrypt(_NONCE, share.ciphertext, context)
