"""Checks of arguments, whose errors name the argument and what it must be."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy
from astropy.units import Quantity, UnitsError
from numpy.typing import NDArray

LIBRARIES = ("nbodykit_hermes", "nbodykit")
ROUNDING = 1e-6  # by which a length may be off, having been stored in single precision
MOST_BINS = 50_000
MOST_REGIONS = 100_000
UNITS = {"theta": "rad"}  # of the arguments whose unit does not depend on the catalog


class ResolutionWarning(UserWarning):
    """A result needs scales that its mesh, its ``lmax`` or its P(k) does not resolve."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the user's line. All ranks do, in case warnings are turned into errors."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def naming(argument: str) -> Iterator[None]:
    """Say which of several catalogs an error is about."""
    try:
        yield
    except ValueError as error:
        if type(error) is ValueError:
            error.args = (f"{argument}: {error}",)
        raise


def unitless(name: str, value: Any) -> Any:
    """`value` without its astropy unit, if it has one. Refuse a unit that cannot be converted.

    A length is refused, since the unit of the positions that it goes with is unknown here.
    """
    if isinstance(value, list | tuple):
        return [unitless(name, each) for each in value]
    if getattr(value, "unit", None) is None:
        return value
    try:
        return Quantity(value).to_value(UNITS.get(name, ""))
    except UnitsError:
        raise TypeError(
            f"{name} has the unit {value.unit}, which cannot be converted here; pass plain "
            "numbers, with lengths in the unit of the positions, such as Mpc/h"
        ) from None


def reals(name: str, value: Any) -> NDArray[numpy.float64]:
    """A copy of `value` as an array of finite floats."""
    plain = unitless(name, value)
    try:
        array = numpy.array(plain)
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
    return number(name, value)


def edges(value: Any) -> NDArray[numpy.float64]:
    """The edges of bins in separation."""
    array = lengths("edges", value)
    if len(array) < 2 or (numpy.diff(array) <= 0).any():
        raise ValueError(f"edges must be two or more increasing numbers, not {array}")
    integer("the number of bins", len(array) - 1, 1, MOST_BINS)
    return array


def integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    """A whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most}, not {value}")
    return int(value)


def regions(jackknife: Any) -> int | None:
    """The number of a jackknife's regions, if there is one."""
    return None if jackknife is None else integer("jackknife", jackknife, 2, MOST_REGIONS)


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


def same_on_ranks(comm: Any, settings: dict[str, Any]) -> None:
    """Refuse settings that differ between the ranks, as those drawn from a rank's own rows do."""
    if comm.size == 1:
        return
    first = comm.bcast(settings)
    mine = [name for name in first if not alike(settings.get(name), first[name])]
    for rank, names in enumerate(comm.allgather(mine)):
        if names:
            raise ValueError(
                f"{names[0]} differs between ranks 0 and {rank}; give every rank the same value"
            )


def alike(a: Any, b: Any, rounding: float = 1e-9) -> bool:
    """Equal but for rounding; by default, for that in which two processors may differ."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(alike(a[key], b[key], rounding) for key in a)
    try:
        x, y = reals("", a), reals("", b)
    except (TypeError, ValueError):
        if isinstance(a, list | tuple) and isinstance(b, list | tuple):
            return len(a) == len(b) and all(
                alike(*pair, rounding) for pair in zip(a, b, strict=True)
            )
        return repr(a) == repr(b)
    if isinstance(a, numbers.Integral):
        return x.shape == y.shape and bool(a == b)
    return x.shape == y.shape and numpy.allclose(x, y, rounding, 1e-12 * abs(x).max(initial=0))
