"""The tree-level multipoles zeta_{l1 l2 L} in redshift space, averaged over a radial window.

Each is a sum of integrals over one radius u, of a product of three Hankel transforms. `_couplings`
has the formula and the angular factors, and this module does the radial integrals.
"""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy
from scipy.interpolate import BarycentricInterpolator
from scipy.signal import fftconvolve, lfilter
from scipy.special import spherical_jn

from .._blas import serial_blas
from .._checks import ResolutionWarning, warn
from ..windows._base import SLICES, Array, Window
from ..windows._poles import Pole, checked_poles
from ._couplings import couplings
from ._hankel import GRID, Power
from ._kernel import MONOMIALS, monomials
from ._sampling import Fingerprint, PowerFunction

STEP = math.log(GRID[1] / GRID[0])  # of the grids in ln k and ln u
RADII = 1e-5, 100.0  # the range of u, in units of the longest separation
CUTOFF = 300  # the grid follows the oscillations of j_l(k r) up to about this k r
MOST_LOST = 0.03  # a warning is given if the cutoff removes this share of the integral of P(k) dk
STENCIL = 8  # the number of grid points from which a value between them is interpolated
MOST_DEGREE = 40  # of l1 and l2; a higher one needs wavenumbers beyond the cutoff


class _Templates(NamedTuple):
    """The templates of one request, with what tells whether they serve a later one."""

    request: tuple[Any, ...]
    fingerprint: Fingerprint
    warnings: list[str]
    values: Array


_RECENT: deque[_Templates] = deque(maxlen=8)


def window_poles(power: PowerFunction, window: Any, poles: Any, bias: Mapping[str, float]) -> Array:
    """zeta as an array [bin of r12, bin of r13, pole], for checked values of b1, b2, bs2 and f."""
    return templates(power, window, poles) @ monomials(bias)


def templates(power: PowerFunction, window: Any, poles: Any) -> Array:
    """The factor of each monomial of the bias in zeta, as an array [bin, bin, pole, monomial].

    Recent results are kept. They are recognized by the values of P(k), and not by the object that
    gives them, so a spectrum that has been changed in place is computed anew.
    """
    if not isinstance(window, Window):
        raise TypeError(
            f"window must be a radial window, such as Shell(edges[:-1], edges[1:]), not {window!r}"
        )
    poles = checked_poles(poles)
    if max(max(pole[:2]) for pole in poles) > MOST_DEGREE:
        raise ValueError(f"theory reaches l1 and l2 of {MOST_DEGREE}; leave out the higher poles")
    fields = (numpy.asarray(getattr(window, each.name)) for each in dataclasses.fields(window))
    request = type(window), poles, *(field.tobytes() for field in fields)
    for known in tuple(_RECENT):
        if known.request == request and known.fingerprint.matches(power):
            for message in known.warnings:
                warn(message, ResolutionWarning)
            return known.values

    shortest = numpy.maximum(window._radius, 3 * window._blur).min()
    table = Power.tabulate(power, shortest, 2 * window.reach.max())
    with serial_blas():
        integrals = _RadialIntegrals(table, window)
        values = numpy.stack([integrals.templates(pole) for pole in poles], axis=2)
    values.flags.writeable = False
    fingerprint = Fingerprint(power, *Power.sampled_range(table.scale))
    if cut := integrals.cutoff_warning():
        warn(cut, ResolutionWarning)
    warnings = [message for message in (table.warning, cut) if message]
    _RECENT.appendleft(_Templates(request, fingerprint, warnings, values))
    return values


class _RadialIntegrals:
    """The integrals over u for one P(k) and one window, on the logarithmic grid of `Power`."""

    def __init__(self, power: Power, window: Window) -> None:
        self._power = power
        u = power.transform().s
        self._range = slice(*numpy.searchsorted(u, numpy.multiply(RADII, power.scale)))
        self._u = u[self._range]
        self._weights, self._widths = _window_weights(window, self._u)
        self._radii = window._radius
        self._xi = cache(lambda j, n: power.transform(j, n).values[self._range])
        self._spectra: dict[int, Array] = {}
        self._shells: dict[tuple[int, int, int], Array] = {}

    def templates(self, pole: Pole) -> Array:
        """The templates of one pole, as an array [bin of r12, bin of r13, monomial]."""
        l1, l2, L = pole
        if L % 2:  # the bispectrum is even in the line of sight
            return numpy.zeros((len(self._weights), len(self._weights), len(MONOMIALS)))
        # The transforms of the shells are large, so only those of this pole's degrees are kept.
        self._shells = {key: each for key, each in self._shells.items() if key[0] in (l1, l2)}
        second = self._at_second_vertex(pole)
        third = second if l1 == l2 else self._at_second_vertex((l2, l1, L))
        return self._at_first_vertex(pole) + second + third.swapaxes(0, 1)

    def _at_first_vertex(self, pole: Pole) -> Array:
        """The part of the templates that has the second-order field at the first vertex."""
        l1, l2, _ = pole
        total: Any = 0.0
        for n, _, j_k, j_p, j_q, weights in couplings(pole, 1):
            if j_k == 2:  # the transform of 1 with j_2 is 3 / (4 pi u^3)
                integral = 3 * STEP * self._shell(l1, j_p, n) @ self._shell(l2, j_q, -n).T
            elif j_p == j_q == 0:  # and with j_0 it is a delta function at u = 0
                first, second = self._xi(l1, n), self._xi(l2, -n)
                integral = numpy.outer(self._weights @ first, self._weights @ second)
            else:
                continue
            total = total + integral[..., None] * weights
        return total

    def _at_second_vertex(self, pole: Pole) -> Array:
        """The part of the templates that has the second-order field at the end of r12."""
        l1, l2, _ = pole
        rules = {j: self._second_order_rule(l1, j) for j in (l1 - 2, l1, l1 + 2) if j >= 0}
        total: Any = 0.0
        for n, _, j_k, j_p, j_q, weights in couplings(pole, 2):
            integral = (rules[j_k] * self._xi(j_p, n)) @ self._shell(l2, j_q, -n).T
            total = total + integral[..., None] * weights
        return total

    def _second_order_rule(self, ell: int, j: int) -> Array:
        """Weights [bin, u] for 4 pi u^2 du int j_ell(k r) j_j(k u) k^2 dk / 2 pi^2, over r's bin.

        For j = ell that is delta(u - r) du. Otherwise it is minus that, plus (ell + j + 1) du / u
        times a power law: (r / u)^ell beyond r for j = ell + 2, and (u / r)^(ell + 1) within r for
        j = ell - 2.
        """
        if j == ell:
            return self._weights
        way, decay = (1, math.exp(-ell * STEP)) if j > ell else (-1, math.exp(-(ell + 1) * STEP))
        sums = lfilter([1], [1, -decay], self._weights[:, ::way])[:, ::way]
        return (ell + j + 1) * STEP * (sums - self._weights / 2) - self._weights

    def _shell(self, ell: int, j: int, n: int) -> Array:
        """int k^n P(k) j_ell(k r) j_j(k u) k^2 dk / 2 pi^2 over r's bin, as an array [bin, u]."""
        if ell not in self._spectra:
            self._spectra[ell] = self._power.values * self._mean_bessel(ell)
        if (ell, j, n) not in self._shells:
            rows = (Power(self._power.scale, each) for each in self._spectra[ell])
            values = [row.transform(j, n).values[self._range] for row in rows]
            self._shells[ell, j, n] = numpy.array(values)
        return self._shells[ell, j, n]

    def _mean_bessel(self, ell: int) -> Array:
        """The mean of j_ell(k r) over each bin, as an array [bin, k], ending near k r = CUTOFF."""
        k, u = self._power.k, self._u
        x = k[0] * u[0] * numpy.exp(STEP * numpy.arange(len(k) + len(u) - 1))
        bessel = spherical_jn(ell, x.clip(max=3 * CUTOFF)) * _cutoff(x)
        return fftconvolve(bessel[None], self._weights[:, ::-1], axes=1)[:, len(u) - 1 : len(x)]

    def cutoff_warning(self) -> str | None:
        """The text of a warning if the wavenumbers beyond the cutoff matter, or else None.

        They matter only where r12 = r13, and there through the integral of P(k) dk above 1 / r,
        which is damped as 1 / (k width)^2 in a bin of some width.
        """
        k = self._power.k
        terms = abs(self._power.values) * k / (1 + (self._widths[:, None] * k) ** 2)
        x = self._radii[:, None] * k
        terms, lost = terms * (x > 1), (terms * (1 - _cutoff(x))).sum(axis=1)
        if not len(radii := self._radii[lost > MOST_LOST * terms.sum(axis=1)]):
            return None
        return (
            f"zeta at r12 = r13 = {radii[0]:.3g} depends on P(k) above k = "
            f"{CUTOFF / radii[0]:.3g}, which is left out. Use wider bins or a damped P(k), or do "
            "not use the diagonal."
        )


def _cutoff(x: Array) -> Array:
    """A smooth step from 1 down to 0 around x = CUTOFF."""
    return numpy.exp(-((x / CUTOFF) ** 4))


def _window_weights(window: Window, u: Array) -> tuple[Array, Array]:
    """Weights [bin, u] that average a function of `u` over each bin, and its rms width."""
    edges, shares = window._slices()
    if shares.shape[1] == 1:  # sharp bins, which are cut into thin slices here
        edges = numpy.linspace(edges[:, 0], edges[:, 1], SLICES + 1, axis=1)
        volumes = (edges[:, 1:] + edges[:, :-1]).clip(u[0]) ** 2
        shares = shares * volumes / volumes.sum(axis=1, keepdims=True)
    r = (edges[:, 1:] + edges[:, :-1]) / 2
    place = numpy.log(r.clip(u[STENCIL]) / u[0]) / STEP
    first, offsets = place.astype(int) - (STENCIL // 2 - 1), numpy.arange(STENCIL)
    lagrange = BarycentricInterpolator(offsets, numpy.eye(STENCIL))(place - first)
    weights = numpy.zeros((len(r), len(u)))
    bins = numpy.arange(len(r))[:, None, None]
    numpy.add.at(weights, (bins, first[..., None] + offsets), shares[..., None] * lagrange)
    spread = (r - numpy.average(r, 1, abs(shares))[:, None]) ** 2
    return weights, numpy.sqrt(numpy.average(spread, 1, abs(shares)))
