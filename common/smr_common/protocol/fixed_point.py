"""Arrays as integers that add exactly, so that masks cancel exactly.

uint64 arrays stay as they are, and add modulo 2^64. Python integers and real numbers add modulo 2^256, the real
numbers with 128 bits after the point.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ldexp, prod
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from smr_common.arrays import Arrays

NumberForm = tuple[Literal["word", "integer", "real"], tuple[int, ...]]  # An array's type of number, and its shape.
LARGEST = 2.0**116  # A thousand of these still add up without wrapping round.
_POINT, _LIMBS, _WIDE = 128, 8, 32


def forms_of(arrays: Arrays) -> list[NumberForm]:
    return [
        ("word" if array.dtype == np.uint64 else "integer" if array.dtype == object else "real", array.shape)
        for array in map(np.asarray, arrays)
    ]


def _counts(forms: Iterable[NumberForm]) -> tuple[int, int]:
    sizes = [(kind == "word", prod(shape)) for kind, shape in forms]
    return sum(size for word, size in sizes if word), sum(size for word, size in sizes if not word)


def byte_length(forms: Iterable[NumberForm]) -> int:
    words, wide = _counts(forms)
    return 8 * words + _WIDE * wide


def encode(arrays: Arrays) -> bytes:
    """Raise `OverflowError` if a real number is not finite, or not under `LARGEST`."""
    words, wide = [], []
    for array, (kind, _) in zip(map(np.asarray, arrays), forms_of(arrays), strict=True):
        if kind == "word":
            words.append(array.astype("<u8").tobytes())
            continue
        values = array.ravel().tolist()
        if kind == "real":
            if not (np.abs(array) < LARGEST).all():
                raise OverflowError
            values = [round(ldexp(value, _POINT)) for value in values]
        wide += [value.to_bytes(_WIDE, "little", signed=True) for value in values]
    return b"".join(words + wide)


def decode(data: bytes, forms: list[NumberForm]) -> Arrays:
    arrays: list[NDArray[Any]] = []
    word, wide = 0, 8 * _counts(forms)[0]
    for kind, shape in forms:
        size = prod(shape)
        if kind == "word":
            arrays.append(np.frombuffer(data, "<u8", size, word).astype(np.uint64).reshape(shape))
            word += 8 * size
            continue
        starts = range(wide, wide := wide + _WIDE * size, _WIDE)
        values = [int.from_bytes(data[start : start + _WIDE], "little", signed=True) for start in starts]
        real = kind == "real"
        arrays.append(
            np.array([v / 2**_POINT for v in values] if real else values, float if real else object).reshape(shape)
        )
    return tuple(arrays)


@dataclass
class Accumulator:
    """Adds and subtracts encoded arrays. Wide numbers are kept as 32-bit limbs, and carried once at the end."""

    words: NDArray[np.uint64]
    limbs: NDArray[np.int64]

    @classmethod
    def of(cls, forms: Iterable[NumberForm]) -> "Accumulator":
        words, wide = _counts(forms)
        return cls(np.zeros(words, dtype=np.uint64), np.zeros((wide, _LIMBS), dtype=np.int64))

    def add(self, data: bytes, *, subtract: bool = False) -> None:
        operation = np.subtract if subtract else np.add
        operation(self.words, np.frombuffer(data[: self.words.nbytes], "<u8"), out=self.words)
        operation(self.limbs, np.frombuffer(data[self.words.nbytes :], "<u4").reshape(self.limbs.shape), out=self.limbs)

    def total(self) -> bytes:
        limbs = self.limbs.copy()
        for place in range(_LIMBS - 1):
            limbs[:, place + 1] += limbs[:, place] >> 32
        return self.words.astype("<u8").tobytes() + limbs.astype("<u4").tobytes()


def add_up(parts: Iterable[bytes], forms: list[NumberForm]) -> bytes:
    accumulator = Accumulator.of(forms)
    for part in parts:
        accumulator.add(part)
    return accumulator.total()
