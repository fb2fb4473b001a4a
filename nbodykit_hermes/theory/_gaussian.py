"""What the Gaussian covariances of two and three points share: the field, and the radial bins."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy
from scipy.special import expit, spherical_jn

from .. import _checks
from ..windows._base import Array, Window
from ..windows._table import RadialFunction, separations
from ._hankel import Power

PER_E_FOLD = 25  # wavenumbers, where they are spaced logarithmically
TAPER = 0.3  # the last share of the range of k, over which the weights fall to zero
SLICES = 64  # of a smooth bin
BESSEL_STEP = 0.25  # of the table of j_l(x)


@dataclass(frozen=True, eq=False)
class GaussianField:
    """Tracers with the spectra (b_i + f mu^2)(b_j + f mu^2) P + noise_ij, in some volume."""

    #: One for each vertex.
    biases: Array
    f: float
    #: The shot noise that each two vertices have in common.
    noise: Array
    volume: float
    #: That of the measurement itself, within which the mean density is fixed.
    own_volume: float
    #: The factor by which a survey's edges raise the variance of each bin, or 1.
    edge_factors: Array

    @classmethod
    def of(
        cls, attrs: Mapping[str, Any], vertices: int, b1: Any, f: Any, nbar: Any, volume: Any
    ) -> GaussianField:
        """The field of a result with these `attrs`, from the arguments of ``gaussian_cov``."""
        if attrs["ordinary_mesh"]:
            raise ValueError(
                "the response and the shot noise of an ordinary mesh are unknown; measure the "
                "catalog itself, or use jackknife=n"
            )
        own_nbar, own_volume = attrs.get("effective_nbar"), attrs.get("effective_volume")
        if own_volume is None and not attrs["randoms"]:  # a box, in an older saved file
            own_volume = float(numpy.prod(attrs["BoxSize"]))
            own_nbar = None if attrs["cross"] else 1 / attrs["shotnoise"]
        nbar, volume = own_nbar if nbar is None else nbar, own_volume if volume is None else volume
        if nbar is None or volume is None:
            raise ValueError(
                "this result was saved without its effective density and volume; pass nbar= and "
                "volume=, or measure it again"
            )
        if own_volume is not None and math.isnan(own_volume):
            raise ValueError("the catalogs' footprints do not overlap; use jackknife=n, or mocks")
        nbar, volume = _by_vertex("nbar", nbar, vertices), _checks.positive("volume", volume)
        if (nbar <= 0).any():
            raise ValueError(f"nbar must be positive, not {nbar.min():g}")
        unknown = numpy.eye(vertices) if attrs["cross"] else 1
        noise = attrs.get("shared_noise", unknown) / numpy.sqrt(numpy.outer(nbar, nbar))
        factors = attrs.get("edge_factors")
        biases, f = _by_vertex("b1", b1, vertices), _checks.number("f", f)
        factors = numpy.asarray(1.0 if factors is None else factors)
        return cls(biases, f, noise, volume, own_volume or volume, factors)

    def kaiser(self, i: int, j: int, mu: Array) -> Array:
        """The factor of P(k) in the cross-spectrum of two vertices."""
        return (self.biases[i] + self.f * mu**2) * (self.biases[j] + self.f * mu**2)

    def at_zero(self, power: Power) -> float:
        """P of the mode k = 0, which a measurement lacks; no more than that of the longest wave."""
        k = 1e-3 / power.scale, 2 * math.pi / self.own_volume ** (1 / 3)
        return float(numpy.interp(k, power.k, power.values).min())


def _by_vertex(name: str, value: Any, vertices: int) -> Array:
    values = _checks.reals(name, value)
    if values.shape not in ((), (vertices,)):
        raise ValueError(
            f"{name} must be one number, or {vertices} for the vertices, not {value!r}"
        )
    return values * numpy.ones(vertices)


def wavenumbers(period: float, kmax: float, most: int) -> tuple[Array, Array]:
    """Nodes k and weights dk, which integrate waves cos(k x) for x below `period`.

    The nodes are logarithmic at first, to follow P(k), and then evenly spaced. They end at `kmax`,
    or after the `most` even steps, and the weights fall smoothly to zero there.
    """
    step = 2 * math.pi / period
    kmax = min(kmax, most * step)
    t = numpy.arange(-11 * PER_E_FOLD, kmax / step + 1) / PER_E_FOLD
    k, dk = step * PER_E_FOLD * numpy.logaddexp(0, t), step * expit(t)
    dk[0] += k[0]
    taper = numpy.sin(math.pi / 2 * ((1 - k / kmax) / TAPER).clip(0, 1)) ** 2
    return k[k < kmax], (dk * taper)[k < kmax]


@dataclass(frozen=True, eq=False)
class Slices:
    """Bins as runs of uniform shells, in a space of some `dimension`: balls, disks or intervals."""

    #: An array [bin, slice + 1].
    edges: Array
    #: Each slice's part of its bin's integral, as an array [bin, slice].
    shares: Array
    dimension: int = 3

    @classmethod
    def of(cls, window: Window) -> Slices:
        edges, shares = window._slices()
        starts = numpy.arange(0, shares.shape[1], max(shares.shape[1] // SLICES, 1))
        return cls(edges[:, [*starts, -1]].clip(0), numpy.add.reduceat(shares, starts, axis=1))

    def within(self, radius: float) -> Slices:
        """The part of each bin that lies within a radius."""
        inside = numpy.minimum(self.edges, radius)
        whole, part = (numpy.diff(each**self.dimension) for each in (self.edges, inside))
        share = part / numpy.where(whole > 0, whole, numpy.inf)
        return Slices(inside, self.shares * share, self.dimension)

    def mean_bessel(self, ell: int, k: Array) -> Array:
        """The integral of j_ell(k r) over each bin, as an array [bin, k]."""
        x = separations(BESSEL_STEP, k.max() * self.edges.max())
        means = RadialFunction(x, spherical_jn(ell, x)).in_shells(self.edges[:, None] * k[:, None])
        return numpy.einsum("bks,bs->bk", means[..., 0], self.shares)

    def overlaps(self) -> Array:
        """The integral of the product of each two bins; 0 for a bin of no width."""
        balls = (2, math.pi, 4 * math.pi / 3)[self.dimension - 1] * self.edges**self.dimension
        sizes = numpy.diff(balls)
        density = self.shares / numpy.where(sizes > 0, sizes, numpy.inf)
        within = numpy.pad((density * sizes).cumsum(axis=1), [(0, 0), (1, 0)])
        shared = (numpy.diff(numpy.interp(balls, x, y)) for x, y in zip(balls, within, strict=True))
        return numpy.array([(each * density).sum(axis=1) for each in shared])
