"""Round a figure that, told exactly, could be solved for single rows."""

import numpy as np

from smr_common.arrays import Floats


def to_bits(values: Floats, bits: int) -> Floats:
    """Keep so many significant binary digits."""
    fractions, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.round(fractions * 2**bits) / 2**bits, exponents))
