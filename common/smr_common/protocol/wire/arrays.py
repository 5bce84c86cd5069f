"""Arrays of numbers on the wire."""

from collections.abc import Iterable
from math import prod

import numpy as np

from smr_common.arrays import Floats
from smr_common.generated.array_pb2 import Array
from smr_common.protocol.wire.envelopes import rejected

MOST_AXES = 4


def encode_arrays(arrays: Iterable[Floats]) -> list[Array]:
    return [Array(shape=np.shape(array), values=np.ravel(array).tolist()) for array in arrays]


def decode_arrays(messages: Iterable[Array]) -> tuple[Floats, ...]:
    arrays = []
    for message in messages:
        if len(message.shape) > MOST_AXES or prod(message.shape) != len(message.values):
            raise rejected(f"wrong shape: {len(message.values)} numbers in an array of {message.shape[:MOST_AXES]}")
        try:
            arrays.append(np.array(message.values, dtype=np.float64).reshape(tuple(message.shape)))
        except ValueError:
            raise rejected("wrong shape: an empty array with enormous axes") from None
    return tuple(arrays)
