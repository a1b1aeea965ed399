"""Float32 functions for numba that its loops can vectorise, as they cannot those of libm."""

from typing import Any

import numpy as np
from numba import float32, int32
from numba.extending import intrinsic, register_jitable

inlined = register_jitable(error_model="numpy", forceinline=True)
ONE = np.float32(1)
HALF = np.float32(0.5)
LOG2_E = np.float32(1.4426950408889634)
LN_2 = np.float32(0.6931471805599453)


def _fused_multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return float32(float32, float32, float32), build


def _reinterpret(context: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return (int32(float32) if value == float32 else float32(int32)), build


fma: Any = intrinsic(_fused_multiply_add)
_same_bits: Any = intrinsic(_reinterpret)


@inlined
def least(a: Any, b: Any) -> Any:
    return a if a < b else b


@inlined
def most(a: Any, b: Any) -> Any:
    return a if a > b else b


@inlined
def exp2(x: Any) -> Any:
    """Compute 2ˣ to a relative error of 2e-7, with x clamped to the range from −126 to 126."""
    x = least(most(x, np.float32(-126)), np.float32(126))
    whole = np.floor(x + HALF)
    r = x - whole
    series = fma(fma(fma(1.5403530e-4, r, 1.3333558e-3), r, 9.6181291e-3), r, 5.5504109e-2)
    series = fma(fma(fma(series, r, 2.4022651e-1), r, LN_2), r, ONE)
    return series * _same_bits(np.int32((np.int32(whole) + 127) << 23))


@inlined
def log2(x: Any) -> Any:
    """Compute log₂ of a normal x above 0, by artanh's series about the nearest power of two."""
    bits = _same_bits(x)
    exponent = np.int32((bits - 0x3F3504F3) >> 23)
    mantissa = _same_bits(np.int32(bits - (exponent << 23)))
    s = (mantissa - ONE) / (mantissa + ONE)
    series = fma(fma(fma(0.43425594, s * s, 0.57658454), s * s, 0.96180076), s * s, 2.88539007)
    return fma(series, s, np.float32(exponent))


@inlined
def tanh(x: Any) -> Any:
    return ONE - np.float32(2) / (exp2(x * np.float32(2) * LOG2_E) + ONE)
