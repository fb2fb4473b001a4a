"""The Gaussian covariance of the multipoles zeta_{l1 l2 L} in radial bins.

A multipole is the mean over positions of delta times a sum over m of a_{l1 m} a_{l2 -m}, in which
a_lm is the integral of delta times y_lm over a bin. For a Gaussian field, the covariance of two
such means is the integral over their separation s, of a sum over the six ways to join the vertices
of one triangle to those of the other. Each way is a product of three *legs*

    <a_lm(s) a_l'm'(0)*> = sum over J of i^(l - l' + J) (2J + 1) <Z y_lm y_l'm' y_JM> y_JM(s) f_J(s)

with M = m - m', and f_J the integral of P(k) j_l(k r) j_l'(k r') j_J(k s) k^2 dk / 2 pi^2 over both
bins. The first vertex is a bin at r = 0. Z(mu) is Kaiser's factor, and shot noise adds terms with
Z P = 1 / nbar. This is section 6 of Slepian and Eisenstein 2015 (MNRAS 454, 4142), extended to a
line of sight.
"""

from __future__ import annotations

import itertools
import math
from functools import cache, lru_cache
from typing import Any

import numpy
from mpi4py import MPI
from scipy.special import roots_legendre, spherical_jn

from .._blas import serial_blas
from .._memory import require_memory
from ..harmonics._convolved import smoothing
from ..mesh._basis import basis_of
from ..plan._multipoles import bin_starts, bin_widths
from ..windows._base import Array, Ints, Window
from ..windows._poles import Pole, checked_poles, wigner_3j
from ._anisotropic import takes_mu
from ._couplings import _harmonics
from ._gaussian import GaussianField, Slices, wavenumbers
from ._hankel import Power
from ._sampling import PowerFunction

RESOLVED = 20  # k times the narrowest width, at the last wavenumber
MOST_STEPS = 1024  # even steps in k
FARTHEST = 3  # the end of the integral over s, in units of the longest side
MOST_PIECES, NODES = 40, 5  # of that integral within the longest side, and Gauss nodes in each
KAISER = 4  # the degree of Z in mu

Degree = int | None  # l of a bin; None is the first vertex


def triplet_covariance(
    power: PowerFunction,
    field: GaussianField,
    window: Window,
    attrs: dict[str, Any],
    sampled: Array,
) -> Array:
    """The covariance of a `Multipole3PCF` with these `attrs`, flattened over r12, r13 and poles.

    `sampled` [r12, r13, pole] is the error that a random subset of the primaries adds.
    """
    if takes_mu(power):
        raise TypeError("for three points, power must be a P(k); give the growth rate as f")
    poles, bins = checked_poles(attrs["poles"]), len(window)
    size = bins**2 * len(poles)
    require_memory(
        MPI.COMM_SELF, 0, 24 * size**2, f"a covariance of {size} numbers", "use fewer bins or poles"
    )
    cov = numpy.zeros((bins, bins, len(poles)) * 2)
    with serial_blas():
        legs = _Legs(power, field, window, attrs, max(max(pole[:2]) for pole in poles))
        for (p, first), (q, second) in itertools.combinations_with_replacement(enumerate(poles), 2):
            if (first[2] + second[2]) % 2 == 0:
                block = legs.covariance(first, second)
                cov[:, :, p, :, :, q], cov[:, :, q, :, :, p] = block, block.transpose(2, 3, 0, 1)
    factors = numpy.sqrt(field.edge_factors * numpy.ones((bins, bins, len(poles)))).ravel()
    matrix = cov.reshape(size, size)
    matrix = (matrix + matrix.T) * numpy.outer(factors, factors / 2)
    matrix.flat[:: size + 1] += sampled.ravel() ** 2 * field.own_volume
    return matrix / field.volume


class _Legs:
    """The legs of one field in the bins of one window, up to the degree `lmax`."""

    def __init__(
        self,
        power: PowerFunction,
        field: GaussianField,
        window: Window,
        attrs: dict[str, Any],
        lmax: int,
    ) -> None:
        self._field, self._window, self._slices = field, window, Slices.of(window)
        reach, widths = float(window.reach.max()), bin_widths(window)
        self._exact = numpy.ones(len(window), bool)
        self._exact[numpy.argsort(-bin_starts(window))[: attrs["bins_on_mesh"][0]]] = False
        if not self._exact.all():
            cell = attrs["BoxSize"] / attrs["Nmesh"]
            widths = numpy.where(self._exact, widths, numpy.maximum(widths, cell.min()))
        k, dk = wavenumbers((FARTHEST + 2.5) * reach, RESOLVED / widths.min(), MOST_STEPS)
        response = numpy.ones((len(window), len(k)))
        if not self._exact.all():
            response[~self._exact] = smoothing(basis_of(attrs["wavelet"]), cell, k)

        shortest = numpy.maximum(window._radius, 3 * window._blur).min()
        self._power = Power.tabulate(power, shortest, 2 * reach)
        modes = k**2 * dk / (2 * math.pi**2)
        self._spectra = modes * numpy.interp(k, self._power.k, self._power.values), modes
        self._s, self._volumes = _separations(window, max(widths.min(), reach / MOST_PIECES))
        self._of_bin = cache(lambda ell: self._slices.mean_bessel(ell, k) * response)
        self._of_s = cache(lambda J: spherical_jn(J, k[:, None] * self._s))
        self._mu, weights = roots_legendre(2 * lmax + 2 * KAISER)
        self._weights, self._y = weights / 2, _harmonics(2 * lmax + KAISER, self._mu)
        self._radial = lru_cache(16)(self._transforms)

    def covariance(self, first: Pole, second: Pole) -> Array:
        """The covariance of two poles times the volume, as an array [r12, r13, r12', r13']."""
        (ours, a), (theirs, b) = _vertices(first), _vertices(second)
        weights, total = numpy.multiply.outer(numpy.outer(a, b), self._weights).ravel(), 0.0
        for partners in itertools.permutations(range(3)):
            # The last leg must join two bins, since it enters by a matrix product.
            joined = sorted(enumerate(partners), key=lambda leg: (leg[0] > 0, leg[1] > 0))
            legs = [self._leg(i, j, *ours[i], *theirs[j]) for i, j in joined]
            (A, B, C), (f, g, h) = zip(*legs, strict=True)
            couplings = ((A * weights)[:, None] * B).reshape(-1, len(weights)) @ C.T
            # Each array has the axes s, then the term of a leg, and then the bins.
            two = numpy.tensordot(f, couplings.reshape(len(A), len(B), len(C)), (1, 0))
            two = two.transpose(0, 3, 1, 2).reshape(len(f), -1, len(B)) @ g
            three = two.reshape(len(f) * len(C), -1).T @ h.reshape(len(f) * len(C), -1)
            axes = "".join(("", "a", "b")[i] + ("", "c", "d")[j] for i, j in joined)
            total += numpy.einsum(f"{axes}->abcd", three.reshape((len(self._window),) * 4))
        return numpy.asarray(total)

    def _leg(
        self, i: int, j: int, ell: Degree, m: Ints, other: Degree, n: Ints
    ) -> tuple[Array, Array]:
        """The leg from vertex i to vertex j, as terms [term, m m' mu] times [s, term, bins]."""
        field, y, l1, l2 = self._field, self._y, ell or 0, other or 0
        product = y[l1, m][:, None] * y[l2, n] * self._weights
        kinds = [(False, field.kaiser(i, j, self._mu), KAISER * bool(field.f))]
        kinds += [(True, field.noise[i, j], 0)] if field.noise[i, j] else []
        angular, radial = [], []
        for white, Z, spread in kinds:
            orders = range(max(abs(l1 - l2) - spread, (l1 + l2) % 2), l1 + l2 + spread + 1, 2)
            for J in orders:
                y_J = y[J, m[:, None] - n]
                mean = (product * Z * y_J).sum(axis=-1, keepdims=True)
                angular.append(((-1) ** ((l1 - l2 + J) // 2) * (2 * J + 1) * mean * y_J).ravel())
            radial.append(self._radial(ell, other, orders, white))
        return numpy.array(angular), numpy.concatenate(radial, axis=1)

    def _transforms(self, ell: Degree, other: Degree, orders: range, white: bool) -> Array:
        """f_J of P(k), or of a `white` spectrum of 1, as an array [s, J, bins].

        A leg that leaves the first vertex carries the weights of the integral over s. The first
        node is s = 0, and serves only the delta function of the shot noise at that vertex.
        """
        s, exact, ends = self._s, self._exact, [each for each in (ell, other) if each is not None]
        if ends:
            bessel = [self._of_bin(each) for each in ends]
            product = bessel[0] if len(ends) == 1 else (bessel[0][:, None] * bessel[1])
            product = product.reshape(-1, product.shape[-1]) * self._spectra[white]
            values = numpy.stack([(product @ self._of_s(J)).T for J in orders], axis=1)
        else:
            xi = [0 * s if white else self._power.transform(J).spline()(s) for J in orders]
            values = numpy.transpose(xi)[..., None]

        # Two of the integrals of a white spectrum converge slowly, but are known.
        if white and len(ends) == 1:
            values[:, 0, exact] = self._window.profile(s)[exact].T
        elif white and ends and ell == other:
            both = numpy.outer(exact, exact).ravel()
            values[0, 0, both] = self._slices.overlaps().ravel()[both]
        if not any(ends):
            # The mean density is taken from the catalog itself, so the mode k = 0 does not vary.
            zero = (1 if white else self._field.at_zero(self._power)) / self._field.own_volume
            unit = self._slices.shares.sum(axis=1)
            values[:, 0] -= zero * (1, unit, numpy.outer(unit, unit).ravel())[len(ends)]
        if ell is None:
            values *= self._volumes[:, None, None]
            values[0] = white and not ends
        return values


def _vertices(pole: Pole) -> tuple[list[tuple[Degree, Ints]], Array]:
    """The degree and the orders m at each vertex, and the weight of each m in the estimator."""
    l1, l2, L = pole
    m = numpy.arange(-min(l1, l2), min(l1, l2) + 1)
    norm = (2 * l1 + 1) * (2 * l2 + 1) * (2 * L + 1) * wigner_3j(*pole, 0, 0, 0)
    weights = numpy.array([norm * wigner_3j(*pole, each, -each, 0) for each in m.tolist()])
    return [(None, 0 * m), (l1, m), (l2, -m)], weights


def _separations(window: Window, step: float) -> tuple[Array, Array]:
    """Nodes s and their volumes, from s = 0, in pieces that end at the edges of any sharp bins."""
    reach = float(window.reach.max())
    cusp, far = step / 3.0 ** numpy.arange(4), numpy.linspace(2, FARTHEST, 4) * reach
    fixed = numpy.unique([0, *cusp, *far, *numpy.ravel(window._bounds or [])])
    ends = [0.0]
    for low, high in itertools.pairwise(fixed):
        pieces = math.ceil((high - low) / step - 1e-6) if low < 2 * reach else 1
        ends += numpy.linspace(low, high, max(pieces, 1) + 1)[1:].tolist()
    (nodes, weights), half = roots_legendre(NODES), numpy.diff(ends)[:, None] / 2
    s = numpy.array(ends[:-1])[:, None] + half * (1 + nodes)
    return numpy.append(0, s), numpy.append(0, 4 * math.pi * s**2 * half * weights)
