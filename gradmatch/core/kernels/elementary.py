"""The decorators of most kernels, and an exp and a log for them.

A call to the C library stops the compiler from running a loop several elements at a time, and took
two fifths of the particle filter's time. These versions are plain arithmetic, good to about 1e-15.
"""

from typing import Any

import numpy as np

from gradmatch.core.kernels.compiling import Helper, compiler

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
kernel = compiler(**_OPTIONS)
# For one that neither makes an array nor returns one. numba then counts no references, and compiles it sooner.
in_place = compiler(**_OPTIONS, _nrt=False)
helper = compiler(Helper, **_OPTIONS)
inline = compiler(Helper, **_OPTIONS, forceinline=True)

_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds to a whole number, and leaves that plus the exponent's bias in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def exp(x: float) -> float:
    """Zero below -708, and held at exp(709) above that."""
    within = 709.0 if x > 709 else -708.0 if x < -708 else x
    shifted = within * 1.4426950408889634 + _ROUNDER
    twos = shifted - _ROUNDER
    r = within - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    square = r * r
    high = 1 / 720 + r * (1 / 5040) + square * (1 / 40320 + r * (1 / 362880))
    high += square * square * (1 / 3628800 + r * (1 / 39916800) + square * (1 / 479001600))
    series = 1 + r + square * (1 / 2 + r * (1 / 6) + square * (1 / 24 + r * (1 / 120) + square * high))
    power = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return 0.0 if x < -708 else series * power


@inline
def log(x: float) -> float:
    """For finite x. Anything below 1e-300, zero included, counts as 1e-300."""
    bits = np.float64(x if x > 1e-300 else 1e-300).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) & -(1 << 52)
    mantissa = np.int64(bits - exponent).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    high = 1 / 11 + t * (1 / 13) + t * t * (1 / 15 + t * (1 / 17) + t * t * (1 / 19))
    series = 1 + t * (1 / 3) + t * t * (1 / 5 + t * (1 / 7) + t * t * (1 / 9 + t * high))
    return float(np.int32(exponent >> 32)) * (2.0**-20 * 0.6931471805599453) + 2 * s * series
