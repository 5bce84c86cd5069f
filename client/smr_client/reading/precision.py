"""Give a stored number the value that its digits have in text, so that 0.35 is the same in every format and width."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from smr_common.arrays import Bools, Floats, Ints

_EXACT_POWER = 22  # The highest power of ten that a double holds exactly.
_POWERS = np.array([float(10**exponent) for exponent in range(_EXACT_POWER + 1)])
_TILE = 2**14


def as_doubles(array: pa.Array) -> Floats:
    """Return numbers of any type, with NaN for null."""
    if pa.types.is_decimal(array.type):
        return _from_decimal(array)
    if array.type == pa.float16():
        distinct, places = np.unique(array.to_numpy(zero_copy_only=False), return_inverse=True)
        return np.asarray(distinct.astype(str).astype(np.float64)[places])
    if array.type != pa.float32():
        return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    singles = array.to_numpy(zero_copy_only=False)
    doubles = np.empty(len(singles))
    for start in range(0, len(singles), _TILE):
        doubles[start : start + _TILE] = _from_singles(singles[start : start + _TILE])
    return doubles


def untruncated(values: Floats, width: int, hexadecimal: bool) -> Floats:
    """Undo SAS's LENGTH, which keeps a double's first `width` bytes; in a transport file, those of an IBM float."""
    exponent = np.frexp(values)[1]
    last_bit = -(-exponent // 4) * 4 - 8 * (width - 1) if hexadecimal else exponent - (8 * width - 11)
    step = np.ldexp(1.0, last_bit)

    def was_cut_to(rows: Ints, guess: Floats) -> Bools:
        lost = np.abs(guess) - np.abs(values[rows])
        return np.asarray((lost >= 0) & (lost < step[rows]))

    return _shortest(values, range(1, 16), was_cut_to)


def without_rounding_error(values: Floats, sizes: Floats) -> Floats:
    """Take a computed number for the decimal of 15 digits beside it, so that 35 * 0.01 is 0.35.

    `sizes` are those of each number's largest term. None moves by more than the error of computing it.
    """
    with np.errstate(all="ignore"):
        scale = _POWERS.take(14 - np.floor(np.log10(sizes)).astype(np.intp), mode="clip")
        guess = np.rint(values * scale) / scale
        return np.where(np.abs(guess - values) <= 2 * np.finfo(float).eps * sizes, guess, values) + 0.0


def _from_singles(singles: Floats) -> Floats:
    doubles = _shortest(
        singles.astype(np.float64), range(6, 10), lambda rows, guess: guess.astype(np.float32) == singles[rows]
    )
    extreme = np.flatnonzero((np.abs(doubles) >= 1e15) | ((np.abs(doubles) < 1e-13) & (doubles != 0)))
    doubles[extreme] = singles[extreme].astype(str).astype(np.float64)
    return doubles


def _shortest(values: Floats, digits: range, is_stored_as: Callable[[Ints, Floats], Bools]) -> Floats:
    """Replace each fraction by the decimal with the fewest significant digits that is stored as it."""
    result = values.copy()
    rows = np.flatnonzero(np.floor(values) < values)
    left = values[rows]
    magnitude = np.floor(np.log10(np.abs(left))).astype(np.intp)
    for count in digits:
        scale = _POWERS.take(count - 1 - magnitude, mode="clip")
        guess = np.rint(left * scale) / scale
        found = is_stored_as(rows, guess)
        result[rows] = np.where(found, guess, left)
        rest = np.flatnonzero(~found)
        rows, left, magnitude = rows[rest], left[rest], magnitude[rest]
    return result


def _from_decimal(array: pa.Array) -> Floats:
    """Arrow's cast may miss the nearest double. Dividing two exact doubles does not, and nor does parsing."""
    if 0 <= array.type.scale <= _EXACT_POWER:
        scale = _POWERS[array.type.scale]
        unscaled = np.rint(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) * scale)
        if not (np.abs(unscaled) > 2**48).any():
            return np.asarray(unscaled / scale)
    return np.asarray(array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False))
