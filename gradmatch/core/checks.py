"""Checks of single settings, each refusing a bad value by name."""

import difflib
import math
import sys
from collections.abc import Iterable
from numbers import Integral, Rational, Real

from gradmatch.core.errors import InputError
from gradmatch.core.typography import odd_sign


def _is_number(value: object, name: str) -> bool:
    """NumPy's durations pass for integers, and Python's integers can be too large for a float, or to print."""
    if isinstance(value, bool) or type(value).__name__ == "timedelta64":
        return False
    if isinstance(value, Rational) and abs(int(value.numerator) // int(value.denominator)) > sys.float_info.max:
        raise InputError(f"{name} is too large: it has over 300 digits. Check it.")
    return True


def number(
    value: object,
    name: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if not (isinstance(value, Real) and _is_number(value, name) and math.isfinite(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    if above is not None and result <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {result:g}.")
    if at_least is not None and result < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {result:g}.")
    if at_most is not None and result > at_most:
        raise InputError(f"{name} must be at most {at_most:g}, not {result:g}.")
    return result


def checked_level(level: object) -> float:
    """Return the share of outcomes that an interval is to hold."""
    return number(level, "level", above=0, at_most=0.9999)


def whole_number(value: object, name: str, *, at_least: int = 0, at_most: int | None = None) -> int:
    """Return `value` as an int within the given bounds."""
    if not (isinstance(value, Integral) and _is_number(value, name)):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    result = int(value)
    if result < at_least:
        raise InputError(f"{name} must be at least {at_least:,}, not {result:,}.")
    if at_most is not None and result > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, not {result:,}.")
    return result


def flag(value: object, name: str) -> bool:
    """Return `value` as a bool, refusing text such as "false" that would count as true."""
    if not (isinstance(value, Real) or type(value).__name__ in ("bool", "bool_")) or value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def one_of(value: object, name: str, allowed: Iterable[str]) -> str:
    """Return `value` if it is an allowed word; otherwise suggest the nearest."""
    words = list(allowed)
    if isinstance(value, str) and value in words:
        return value
    near = difflib.get_close_matches(str(value), words, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    if isinstance(value, str) and (odd := odd_sign(value)):
        hint = f" It holds {odd}.{hint}"
    raise InputError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(words)}.")
