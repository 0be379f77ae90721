"""The machine's functions of numbers. With no branches or library calls, loops of them vectorise.

The exponentials and logarithms are within 2 units in the last place, and treat infinities, NaN and
subnormals as NumPy does.
"""

import math

import numba
import numpy as np

from bayesfrail.numerics.special import SMALL

# Unlike the machine's sums, these must not be reordered.
_inline = numba.njit(
    forceinline=True,
    error_model="numpy",
    fastmath={"contract"},
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)

# Adding this rounds a float to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = np.float64(_ROUNDER).view(np.uint64)
_FRACTION_WIDTH = np.uint64(52)
# log 2 in two parts; the first is short enough that its product with an exponent is exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_ONE_BITS = np.float64(1).view(np.uint64)

# Taylor coefficients, from the highest: of (e^r − 1 − r)/r², and of (2·atanh(s) − 2s)/s³ in s².
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
_ATANH_SERIES = tuple(2 / n for n in range(21, 1, -2))


@_inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    # Odd and even terms apart, so that the processor can work on both at once.
    odd = coefficients[0]
    even = coefficients[1]
    square = x * x
    for i in range(2, len(coefficients), 2):
        odd = odd * square + coefficients[i]
        even = even * square + coefficients[i + 1]
    return odd * x + even


@_inline
def _power_of_two(k: float) -> float:
    bits = np.float64(k + (_ROUNDER + 1023)).view(np.uint64)
    return np.uint64(bits << _FRACTION_WIDTH).view(np.float64)


@_inline
def _reduce(x: float, lowest: float) -> tuple[float, float]:
    """Return a whole k and a small q with e^x = 2^k·(1 + q), for x clipped to a range."""
    x = lowest if x < lowest else x  # not max(), since NaN must pass
    x = 710.0 if x > 710 else x
    k = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    r = (x - k * _LOG2_HIGH) - k * _LOG2_LOW
    return k, r + r * r * _polynomial(_EXP_SERIES, r)


@_inline
def exp(x: float) -> float:
    """Return e^x."""
    k, q = _reduce(x, -746.0)
    part = 64.0 if k > 0 else -64.0  # 2^k alone may be out of range where the result is not
    return (1 + q) * _power_of_two(k - part) * _power_of_two(part)


@_inline
def expm1(x: float) -> float:
    """Return e^x − 1."""
    k, q = _reduce(x, -40.0)
    half = _power_of_two(k - 1)
    return q if k == 0 else 2 * (half * q + (half - 0.5))


@_inline
def log(x: float) -> float:
    """Return log x."""
    subnormal = x < 2.0**-1022
    bits = np.float64(x * 2.0**54 if subnormal else x).view(np.uint64)
    # x = 2^k·(1 + f) with 1 + f between √½ and √2, and log(1 + f) = 2·atanh(f/(2 + f)).
    exponent = (bits + (_ONE_BITS - _ROOT_HALF_BITS)) >> _FRACTION_WIDTH
    f = np.uint64(bits + _ONE_BITS - (exponent << _FRACTION_WIDTH)).view(np.float64) - 1
    k = np.uint64(_ROUNDER_BITS + exponent).view(np.float64) - (_ROUNDER + 1023)
    k = k - 54 if subnormal else k
    s = f / (2 + f)
    small = s * (f - s * s * _polynomial(_ATANH_SERIES, s * s)) - k * _LOG2_LOW
    result = k * _LOG2_HIGH + (f - small)
    result = result if x < math.inf else x
    return result if x > 0 else -math.inf if x == 0 else math.nan


@_inline
def log1p(x: float) -> float:
    """Return log(1 + x)."""
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + (lost if abs(lost) < 1 else 0.0)


@_inline
def exprel(x: float) -> float:
    """Return `special.exprel`."""
    ratio = expm1(x) / x
    return 1.0 if x == 0 else ratio


@_inline
def exprel_slope(x: float, value: float) -> float:
    """Return its derivative, from its value."""
    plain = value + (1 - value) / x
    return 1 / 2 + x * (1 / 3) if abs(x) < SMALL else plain


@_inline
def log1p_ratio(x: float, v: float) -> float:
    """Return `special.log1p_ratio`."""
    y = v * x
    plain = log1p(y) / v
    return x * (1 + y * (y * (1 / 3) - 1 / 2)) if abs(y) < SMALL else plain


@_inline
def log1p_ratio_slope(x: float, v: float, value: float) -> float:
    """Return its derivative in v, from its value."""
    y = v * x
    plain = (x / (1 + y) - value) / v
    return x * x * (y * (2 / 3) - 1 / 2) if abs(y) < SMALL else plain


@_inline
def digamma(x: float) -> float:
    """Return the derivative of log Γ, for x > 0. This one has a loop, and does not vectorise."""
    shift = 0.0
    if not x > 0:
        return math.nan
    while x < 15:
        shift -= 1 / x
        x += 1
    r = 1 / (x * x)  # Abramowitz and Stegun 6.3.18
    return shift + math.log(x) - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))
