"""The sum that the aggregator makes of shares that it cannot read. No I/O.

It takes each four bytes for a number, and keeps every carry. So the sum is linear in the shares, whatever they encode.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from smr_common.generated.envelope_pb2 import PAYLOAD_TYPE_BLIND_SUM
from smr_common.protocol.wire.envelopes import Envelope, rejected

Limbs = NDArray[np.uint64]
_WIDTH = 6  # The bytes of each sum, which is enough for 65,536 members.


def limbs_of(share: bytes) -> Limbs:
    return np.frombuffer(share, "<u4").astype(np.uint64)


def add_blindly(shares: Sequence[bytes]) -> Envelope:
    if len({*map(len, shares)}) > 1 or len(shares[0]) % 4:
        raise rejected("wrong shape: the members are adding up different things")
    total = np.zeros(len(shares[0]) // 4, "<u8")
    for share in shares:
        total += np.frombuffer(share, "<u4")
    return Envelope(type=PAYLOAD_TYPE_BLIND_SUM, payload=total.view(np.uint8).reshape(-1, 8)[:, :_WIDTH].tobytes())


def blind_sum_in(relayed: Sequence[Envelope]) -> Limbs | None:
    """Return None if the relay is anything else."""
    if [(each.type, len(each.payload) % _WIDTH) for each in relayed] != [(PAYLOAD_TYPE_BLIND_SUM, 0)]:
        return None
    narrow = np.frombuffer(relayed[0].payload, np.uint8).reshape(-1, _WIDTH)
    return np.pad(narrow, ((0, 0), (0, 8 - _WIDTH))).view("<u8").ravel().astype(np.uint64)


def words_of(limbs: Limbs) -> Limbs:
    """Return the sums of the shares' 64-bit words, modulo 2^64."""
    return limbs[::2] + (limbs[1::2] << np.uint64(32))
