"""Checks of arguments, whose errors name the argument and what it must be."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import numpy
from numpy.typing import NDArray

LIBRARIES = ("nbodykit_hermes", "nbodykit")


class ResolutionWarning(UserWarning):
    """A result needs scales that its mesh, its ``lmax`` or its P(k) does not resolve."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's line. All ranks do, in case warnings are turned into errors."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def reals(name: str, value: Any) -> NDArray[numpy.float64]:
    """A copy of `value` as an array of finite floats."""
    try:
        array = numpy.array(value)
    except ValueError:  # ragged
        array = numpy.array(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be given in real numbers, not as {value!r}")
    if not numpy.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it is {value!r}")
    return array.astype("f8")


def lengths(name: str, value: Any) -> NDArray[numpy.float64]:
    """One or more numbers, none negative, as a 1D array."""
    array = numpy.atleast_1d(reals(name, value))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or a 1D array, but has shape {array.shape}")
    if array.min() < 0:
        raise ValueError(f"{name} must not be negative, but it holds {array.min():g}")
    return array


def positives(name: str, value: Any) -> NDArray[numpy.float64]:
    """One or more numbers above zero, as a 1D array."""
    if reals(name, value).min(initial=1) <= 0:
        raise ValueError(f"{name} must be greater than 0, not {value!r}")
    return lengths(name, value)


def number(name: str, value: Any) -> float:
    """One finite number."""
    array = reals(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not {value!r}")
    return float(array)


def positive(name: str, value: Any) -> float:
    """One number above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be greater than 0, not {value!r}")
    return float(value)


def integer(name: str, value: Any, least: int) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def triple(name: str, value: Any) -> NDArray[numpy.float64]:
    """A positive number for each axis, from one number or three."""
    array = reals(name, value)
    if array.shape not in ((), (1,), (3,)) or array.min() <= 0:
        raise ValueError(f"{name} must be one positive number or three, not {value!r}")
    return array * numpy.ones(3)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | numpy.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not among `options`."""
    if not isinstance(value, str | numbers.Integral) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
