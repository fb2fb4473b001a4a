"""From any callable P(k) to a table of it, over the wavenumbers where it can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy
from nbodykit.cosmology import LinearPower, ZeldovichPower
from scipy.interpolate import BSpline, CubicSpline, PPoly, UnivariateSpline, interp1d

from ..windows._base import Array

PowerFunction = Callable[[Array], Any]

PER_DECADE = 16  # the number of samples of P(k) in each decade of k, before any are added
HALVINGS = 6  # the most times that the spacing of the samples is halved
TOLERANCE = 1e-4  # an interval is halved again if the spline missed its midpoint by this fraction
# In h/Mpc. ZeldovichPower's series loses accuracy above this range, and diverges by k = 10.
ZELDOVICH_RANGE = 1e-5, 3.0

_ZELDOVICH_TABLES: WeakKeyDictionary[Any, tuple[Any, tuple[Array, Array]]] = WeakKeyDictionary()


def sample(power: Any, kmin: float, kmax: float) -> tuple[Array, Array]:
    """Return k and P(k), sampled densely enough for a cubic spline in ln k.

    The samples cover the part of the range from `kmin` to `kmax` where `power` can be trusted.
    """
    if not callable(power):
        raise TypeError(
            f"power must be a function P(k), not a {type(power).__name__}; "
            "wrap a table in scipy.interpolate.CubicSpline(k, P)"
        )
    if type(power) is ZeldovichPower:  # each k costs 33 Hankel transforms
        settings = power.redshift, power.sigma8, power.nmax
        if _ZELDOVICH_TABLES.get(power, [None])[0] != settings:
            _ZELDOVICH_TABLES[power] = settings, _sample(power, *ZELDOVICH_RANGE)
        return _ZELDOVICH_TABLES[power][1]
    low, high = _table_range(power)
    if max(kmin, low) * 10 > min(kmax, high):
        raise ValueError(
            f"the table behind power covers k = {low:g} to {high:g}, too little for these scales; "
            "it must be a function of k itself, not of log k, in the inverse of their unit"
        )
    return _sample(power, max(kmin, low), min(kmax, high))


class Fingerprint:
    """The values of a P(k) at every wavenumber that `sample` reads from `kmin` to `kmax`.

    A function with the same fingerprint gives the same table, so results can be reused for it.
    """

    def __init__(self, power: PowerFunction, kmin: float, kmax: float) -> None:
        self._kind, self._range, self._probes = type(power), (kmin, kmax), []
        if type(power) is not ZeldovichPower:
            low, high = _table_range(power)
            k = _first_samples(max(kmin, low), min(kmax, high))
            finite = numpy.isfinite(_evaluate(power, k))
            # Where the function refuses k, only the nearest refusals are checked, one at a time.
            refused = k[~finite & (numpy.convolve(finite, [1, 1, 1], "same") > 0)]
            k = numpy.union1d(k[finite], sample(power, kmin, kmax)[0])
            self._probes = [k, *refused[:, None]]
        self._values, self._settings = self._read(power), _linear_settings(power)

    def matches(self, power: Any) -> bool:
        """Whether `power` is of the same class, and now has the values that were recorded."""
        if type(power) is not self._kind:
            return False
        if self._settings and self._settings == _linear_settings(power):
            return True
        return numpy.array_equal(self._read(power), self._values, equal_nan=True)

    def _read(self, power: PowerFunction) -> Array:
        if not self._probes:  # a ZeldovichPower, which is too slow to be asked again
            return numpy.concatenate(sample(power, *self._range))
        values = [numpy.array(_table_range(power), "f8")]
        for k in self._probes:
            try:
                values.append(_evaluate(power, k))
            except (ValueError, ArithmeticError, TypeError):
                values.append(k * math.nan)
        return numpy.concatenate(values)


def _linear_settings(power: Any) -> tuple[Any, ...]:
    """All that fixes the values of a `LinearPower`, which is slow to call; () for anything else."""
    if type(power) is not LinearPower:
        return ()
    return power.cosmo, power.transfer, float(power.redshift), float(power.sigma8)


def _first_samples(kmin: float, kmax: float) -> Array:
    """The wavenumbers, evenly spaced in ln k, from which the sampling of P(k) starts."""
    return numpy.geomspace(kmin, kmax, math.ceil(PER_DECADE * math.log10(kmax / kmin)) + 1)


def _table_range(power: PowerFunction) -> tuple[float, float]:
    """The range of k in the table behind a scipy spline, and 0 to infinity for other functions."""
    if isinstance(power, UnivariateSpline):
        k = power.get_knots()
    elif isinstance(power, BSpline):
        k = power.t
    elif isinstance(power, PPoly | interp1d):
        k = power.x
    else:
        return 0.0, math.inf
    return k.min(), k.max()


def _sample(power: PowerFunction, kmin: float, kmax: float) -> tuple[Array, Array]:
    k = _first_samples(kmin, kmax)
    P = _evaluate(power, k)
    trusted = _trusted(k, P)
    k, P = k[trusted], P[trusted]

    doubtful = numpy.arange(len(k) - 1)
    for _ in range(HALVINGS):
        middles = numpy.sqrt(k[doubtful] * k[doubtful + 1])
        values = _evaluate(power, middles)
        if not numpy.isfinite(values).all():
            raise ValueError(f"power is not finite at k = {middles[~numpy.isfinite(values)][0]:g}")
        error = abs(CubicSpline(numpy.log(k), P)(numpy.log(middles)) - values)
        missed = error > TOLERANCE * abs(values) + 1e-12 * abs(P).max()
        k, P = numpy.insert(k, doubtful + 1, middles), numpy.insert(P, doubtful + 1, values)
        # The neighbors are halved too, in case a wiggle crossed the spline at their midpoints.
        places = (doubtful + numpy.arange(len(doubtful)))[missed]
        doubtful = numpy.unique((places[:, None] + numpy.arange(-2, 4)).clip(0, len(k) - 2))
        if not len(doubtful):
            break
    return k, P


def _evaluate(power: PowerFunction, k: Array) -> Array:
    """P(k), and NaN where the function refuses k, as HalofitPower does above its P_k_max."""

    def real(values: Any, shape: tuple[int, ...]) -> Array:
        return numpy.broadcast_to(values, shape).astype("f8", casting="same_kind")

    def at(one: float) -> Any:
        try:
            return real(power(numpy.array(one)), (1,))[0]
        except (ValueError, ArithmeticError):
            return math.nan

    with numpy.errstate(all="ignore"):
        try:
            return real(power(k.copy()), k.shape)
        except (ValueError, ArithmeticError, TypeError):  # or it takes only one k at a time
            P = numpy.array([at(one) for one in k])
            if numpy.isnan(P).all():
                raise
            return P


def _trusted(k: Array, P: Array) -> slice:
    """The slice of the samples of P(k) that are finite and do not diverge toward either end.

    A spline diverges beyond its table. If it is wrapped in a function, the range of that table is
    hidden, and has to be inferred from the values.
    """
    finite = numpy.flatnonzero(numpy.isfinite(P))
    if len(finite) <= PER_DECADE or (numpy.diff(finite) > 1).any():
        raise ValueError(
            f"power must be finite on one unbroken range of k, at least a decade of {k[0]:.1e} "
            f"to {k[-1]:.1e}; check it for NaN, and check its unit"
        )

    def runaway(size: Array) -> int:
        """The number of last samples to drop: a final rise, and half a decade of k before it."""
        if size[-1] <= 2 * size[-1 - PER_DECADE // 2]:
            return 0
        falling = numpy.flatnonzero(numpy.diff(size) < 0)
        return len(size) - (falling[-1] if len(falling) else 0) + PER_DECADE // 2

    # numpy.interp repeats the last value of its table.
    changes = numpy.flatnonzero(numpy.diff(P[finite]))
    if len(changes) > PER_DECADE + 2 and P[finite[-1]] and changes[-1] < len(finite) - 2:
        finite = finite[: changes[-1] + 1]
    size = abs(P[finite])
    start = finite[0] + runaway((k[finite] ** 3 * size)[::-1])
    stop = finite[-1] + 1 - runaway(size)
    if stop - start < PER_DECADE:
        raise ValueError(
            "power has no correlation function: P(k) must not rise toward high k, "
            "nor faster than 1 / k^3 toward low k; pass P, and not k^3 P"
        )
    return slice(start, stop)
