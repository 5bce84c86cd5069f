"""Functions from numbers to numbers, with R's results."""

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.tree import Function

F = Function
_SIGNS: dict[Function, np.ufunc] = {F.ADD: np.positive, F.SUBTRACT: np.negative}
_UFUNCS: dict[Function, np.ufunc] = {
    F.ADD: np.add,
    F.SUBTRACT: np.subtract,
    F.MULTIPLY: np.multiply,
    F.DIVIDE: np.divide,
    F.POWER: np.power,
    F.MODULO: np.mod,
    F.FLOOR_DIVIDE: np.floor_divide,
    F.LOG: np.log,
    F.LOG2: np.log2,
    F.LOG10: np.log10,
    F.LOG1P: np.log1p,
    F.EXP: np.exp,
    F.EXPM1: np.expm1,
    F.SQRT: np.sqrt,
    F.ABS: np.abs,
    F.SIN: np.sin,
    F.COS: np.cos,
    F.TAN: np.tan,
    F.ASIN: np.arcsin,
    F.ACOS: np.arccos,
    F.ATAN: np.arctan,
    F.TANH: np.tanh,
    F.ASINH: np.arcsinh,
    F.FLOOR: np.floor,
    F.CEILING: np.ceil,
    F.TRUNC: np.trunc,
    F.SIGN: np.sign,
}
_IN_SCIPY = {F.QLOGIS: "logit", F.PNORM: "ndtr", F.QNORM: "ndtri"}


def is_arithmetic(function: Function) -> bool:
    return function in _UFUNCS or function in _IN_SCIPY or function is F.PLOGIS


def apply_arithmetic(function: Function, inputs: list[Floats]) -> Floats:
    if function is F.PLOGIS:
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + np.exp(-inputs[0])))
    if function in _IN_SCIPY:
        from scipy import special  # SciPy is slow to import.

        return np.asarray(getattr(special, _IN_SCIPY[function])(*inputs))
    if function is F.LOG and len(inputs) == 2:
        x, base = inputs  # R is exact at the powers of 2 and 10, which matters under floor().
        return np.where(base == 10, np.log10(x), np.where(base == 2, np.log2(x), np.log(x) / np.log(base)))
    operation = _SIGNS[function] if len(inputs) == 1 and function in _SIGNS else _UFUNCS[function]
    return np.asarray(operation(*inputs))


def rounded(x: Floats, digits: int) -> Floats:
    """Take the nearer of the two neighbours as doubles, and the even one in a tie: 0.15 gives 0.1, as in R 4."""
    size, power = np.abs(x), 10.0**digits
    below = np.floor(size * power)
    down, up = below / power, np.ceil(size * power) / power
    nearer = np.where((size - down < up - size) | ((size - down == up - size) & (below % 2 == 0)), down, up)
    return np.where(size * power < 1e15, np.copysign(nearer, x), x)


def significant(x: Floats, digits: int) -> Floats:
    shift = digits - 1 - np.floor(np.log10(np.abs(x)))
    power = 10.0 ** np.abs(shift)
    result = np.where(shift > 0, np.rint(x * power) / power, np.rint(x / power) * power)
    return np.where(np.isfinite(result), result, x)
