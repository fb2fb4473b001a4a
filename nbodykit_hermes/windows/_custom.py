"""The user's own window, kept as a table so that it can be saved without its code."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy
from numpy.typing import ArrayLike
from scipy.fft import dst
from scipy.special import erfc

from .. import _checks
from ._base import Array, Window
from ._special import j0

Form = Callable[[Array, float], ArrayLike]
# The first radius and the spacing of a run of thin shells, and their weights.
Table = tuple[float, float, Array]

SHELLS = 1024  # thin shells that stand for one bin
SAMPLES = 64  # values of a profile averaged in each, which places a sharp edge to 1e-5 of the bin
NEGLIGIBLE = 1e-7  # the share of a bin's weight that may be left off either end
SPANS = (4, 16, 64, 256)  # how far to look for the end of a bin, in units of its r
FARTHER = SPANS[-1] / SPANS[0]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class RadialWindow(Window):
    """A window from your own function, in real space or in Fourier space.

    Parameters
    ----------
    r : array_like
        One number for each bin, handed to the function.
    profile, fourier : callable
        Either ``profile(s, r)`` at separations s, or its transform ``fourier(k, r)``, for an array
        s or k and one number r. The window must vanish at large s.
    normalize : bool
        Scale each bin to unit integral. Pass False for a compensated window, whose integral is 0.

    Examples
    --------
    >>> triangle = RadialWindow([20, 40], profile=lambda s, r: numpy.maximum(0, 5 - abs(s - r)))
    >>> triangle.fourier(0.0).round(9)
    array([1., 1.])
    """

    r: Array
    _first: Array
    _step: Array
    _weights: Array

    def __init__(
        self,
        r: ArrayLike,
        profile: Form | None = None,
        fourier: Form | None = None,
        *,
        normalize: bool = True,
    ) -> None:
        form = profile if fourier is None else fourier
        if not callable(form) or (profile is not None and fourier is not None):
            raise TypeError("RadialWindow needs one function: profile(s, r) or fourier(k, r)")
        radii = _checks.lengths("r of RadialWindow", r)
        tabulate = _from_profile if fourier is None else _from_fourier
        tables = [_tabulate(tabulate, form, each, each or radii.max() or 1.0) for each in radii]
        first, step, weights = (numpy.array(column) for column in zip(*tables, strict=True))
        if normalize:
            total = weights.sum(axis=1, keepdims=True)
            if (abs(total) < 1e-3 * abs(weights).sum(axis=1, keepdims=True)).any():
                raise ValueError(
                    "this RadialWindow integrates to zero, so it cannot be normalized; "
                    "pass normalize=False to use it as it is"
                )
            weights = weights / total
        self._fill(r=radii, _first=first, _step=step, _weights=weights)

    def __repr__(self) -> str:
        return f"RadialWindow(r={self.r!r})"

    def _fill(self, **fields: Any) -> RadialWindow:
        for name in ("r", "_first", "_step", "_weights"):
            self._set(name, _checks.reals(name, fields[name]))
        return self

    @classmethod
    def _from_fields(cls, **fields: Any) -> RadialWindow:
        return object.__new__(cls)._fill(**fields)

    @property
    def _shells(self) -> Array:
        return self._first[:, None] + self._step[:, None] * numpy.arange(self._weights.shape[1])

    @property
    def reach(self) -> Array:
        return numpy.where(self._weights != 0, self._shells, 0).max(axis=1) + self._step / 2

    @property
    def _radius(self) -> Array:
        return numpy.average(self._shells, weights=abs(self._weights), axis=1)

    def _slices(self) -> tuple[Array, Array]:
        half = self._step[:, None] / 2
        return numpy.hstack([self._shells[:, :1] - half, self._shells + half]), self._weights

    def _profile(self, s: Array) -> Array:
        density = self._weights / (4 * math.pi * self._shells**2 * self._step[:, None])
        bins = [
            numpy.interp(s, shells, values, right=0) * (s >= shells[0] - step)
            for shells, values, step in zip(self._shells, density, self._step, strict=True)
        ]
        return numpy.concatenate(bins, axis=-1)

    def _fourier(self, k: Array) -> Array:
        pairs = zip(self._shells, self._weights, strict=True)
        return numpy.stack([j0(k * shells) @ weights for shells, weights in pairs], axis=-1)


def _tabulate(
    method: Callable[[Callable[[Array], Array], float], Table | None],
    form: Form,
    r: float,
    scale: float,
) -> Table:
    """The table of one bin, from the shortest span that holds it."""

    def function(x: Array) -> Array:
        try:
            values = numpy.broadcast_to(form(x, r), x.shape)
        except ValueError as error:
            raise ValueError(
                "the function of RadialWindow gets an array, and must return one of that shape; "
                f"write numpy.where in place of if ({error})"
            ) from error
        if values.dtype.kind not in "biuf" or not numpy.isfinite(values).all():
            raise ValueError(f"the function of RadialWindow must be real and finite, for r = {r:g}")
        return values.astype("f8")

    for span in SPANS:
        if table := method(function, span * scale):
            return table
    raise ValueError(
        f"for r = {r:g}, the RadialWindow is zero everywhere or has not fallen to zero by "
        f"s = {SPANS[-1] * scale / 2:g}; cut it off, or use ThinShell for a shell of no width"
    )


def _support(weights: Array) -> tuple[int, int] | None:
    """The range of indices that matter, or None unless it lies in the first half."""
    cumulative = numpy.cumsum(abs(weights))
    low, high = numpy.searchsorted(
        cumulative, [NEGLIGIBLE * cumulative[-1], (1 - NEGLIGIBLE) * cumulative[-1]]
    )
    return (
        (int(low), int(high) + 1) if cumulative[-1] > 0 and high < len(cumulative) * 0.55 else None
    )


def _from_profile(profile: Callable[[Array], Array], span: float) -> Table | None:
    """Find the profile's support, then integrate 4 pi s^2 W(s) over equal parts of it."""
    count = SHELLS * SAMPLES
    middles = (numpy.arange(count) + 0.5) / count
    inside = middles**2 * profile(span * middles)
    support = _support(inside)
    far = FARTHER**middles  # where a second part of the window may lie
    outside = far**3 * math.log(FARTHER) * profile(span * far)
    if support is None or abs(outside).sum() > NEGLIGIBLE * abs(inside).sum():
        return None
    low, high = span * max(support[0] - 1, 0) / count, span * (support[1] + 1) / count
    s = low + (high - low) * middles
    weights = 4 * math.pi * s**2 * profile(s) * (high - low) / count
    step = (high - low) / SHELLS
    return low + step / 2, step, weights.reshape(SHELLS, SAMPLES).sum(axis=1)


def _from_fourier(fourier: Callable[[Array], Array], span: float) -> Table | None:
    """Invert the transform, tapered off smoothly at the highest wavenumber that the table holds."""
    count = 2 * SHELLS
    step, index = span / count, numpy.arange(1, count)
    s, k = step * index, math.pi / span * index
    taper = erfc(7 * (index / (0.6 * count) - 1)) / 2
    weights = s * dst(k * fourier(k) * taper, type=1) / count
    weights[SHELLS:] = 0
    # A window longer than the span folds back onto it, and shows between the wavenumbers used.
    between = k[:64] - k[0] / 2
    expected = fourier(between)
    error = abs(j0(between[:, None] * s) @ weights - expected).max()
    if error >= 1e-5 * abs(expected).max():
        return None
    support = _support(weights)
    assert support is not None
    weights[support[1] :] = 0
    return step, step, weights[:SHELLS]
