"""How much an object counts in a cell that is read from the mesh.

An object at y adds K(x, y) = sum_lm psi(x - l) s(l - m) phi(y - m) to the cell at x, for a stencil
s and the scaling function psi that reads the mesh. K depends on where x and y lie in their mesh
cells; means here are over both places.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy
from scipy.ndimage import convolve1d
from scipy.stats import qmc

from ..estimators._moments import newton_factors
from ..mesh._basis import NODES, Basis, basis_of
from ..mesh._domain import Domain
from ..mesh._radial import lag_copies, stencil_of
from ..mesh._reader import FieldReader
from ..windows._base import Array
from ..windows._filters import Filter, TopHat

ORDERS = range(1, 5)
SIXTH_DIFFERENCE = numpy.array([-1.0, 6, -15, 20, -15, 6, -1])
# The share of the lost integral of K^2 that sharpening restores, by where the cells are put. All of
# it would overshoot in the fourth moment. Sharpening rings most at a cell's very center, which is
# where the close neighbors of an object are.
RESTORED = {"volume": 0.7, "objects": 0.1}
PLACES = 4, 9  # log2 of the fewest and the most places at which K is evaluated
VALUES = 1 << 22  # the most values of K at all those places together


class CellKernel:
    """The stencils (convolution kernels on the mesh) that give the density in a cell.

    The mesh blurs a cell's edge, so tight groups of objects add too little to the moments: up to
    14% at a radius of 3 cells. The moments therefore use a stencil that is sharpened at the
    shortest waves, which smooth fields do not notice.
    """

    def __init__(self, filter: Filter, domain: Domain, basis: Basis, centers: str) -> None:
        self._domain, self._basis = domain, basis
        # db1 reads the nearest node, so that all cells have one shape. Between nodes the shot noise
        # varies from place to place, which passes for a fourth cumulant.
        self.reader = basis_of("db1") if centers == "volume" else basis
        #: The stencil of ``mesh.filtered``, which rings less, and serves the PDF.
        self.plain = numpy.pad(stencil_of(filter, domain, basis), (0, 3))
        nominal = {k: power_integral(filter, k) * domain.cell.prod() ** (k - 1) for k in ORDERS}
        sharp = _sharpened(self.plain, nominal[2], RESTORED[centers])
        #: By k, the stencil whose kernel is closest to K^k.
        self.powers = _powers(sharp, basis, self.reader)
        held = _total(self.powers[2] ** 2) / _total(self.powers[4])
        #: The factors of the sums of powers 2 to 4, for products of distinct objects.
        self.distinct = newton_factors([0, 0, 0], held)
        #: The factors for literal counts, which keep their shot noise, as [k - 2, j - 1]: the
        #: factor of the sum of m^k K^j.
        self.literal = numpy.zeros((3, 4))
        if isinstance(filter, TopHat):
            # A top-hat's powers are multiples of itself, so K stands for them best.
            stirling = [[1, -1, 0, 0], [1, -3, 2, 0], [1, -7, 12, self.distinct[2, 0]]]
            self.literal += stirling * nominal[2] ** numpy.subtract.outer(ORDERS[1:], ORDERS)
        else:
            ratios = [nominal[k] / _total(self.powers[k]) for k in ORDERS[1:]]
            self.literal[:, 1:] = numpy.diagflat(newton_factors(ratios, held))

    def own(self, stencils: Sequence[Array], position: Array, reader: FieldReader) -> Array:
        """K(x, x) as [stencil, x], for an object that is painted at x and a cell read there."""
        basis, support, subcells = self._basis, self._basis.support, len(reader.table)
        part = (position / self._domain.cell + basis.shift) % 1
        ahead, row = numpy.divmod((part * subcells + 0.5).astype("i8"), subcells)
        # Readouts round x, and may so start one cell further on.
        read = numpy.pad(reader.table[row, :support], [(0, 0), (0, 0), (0, 1)])
        read[ahead > 0] = numpy.roll(read[ahead > 0], 1, axis=-1)
        lag = abs(numpy.subtract.outer(numpy.arange(support + 1), numpy.arange(support)))
        products = read[..., None] * _taps(basis, part)[..., None, :]
        by_lag = products.reshape(-1, lag.size) @ (lag.reshape(-1, 1) == range(support + 1))
        x, y, z = by_lag.reshape(-1, 3, support + 1).transpose(1, 2, 0)
        near = numpy.array([each[: support + 1, : support + 1, : support + 1] for each in stencils])
        return (((near @ z) * y).sum(axis=2) * x).sum(axis=1)


def extent(filter: Filter) -> float:
    """The radius of a cell. Gaussians that touch there share 1e-4 of their shot noise."""
    return float(min(filter.reach, 3 * filter.r))


def directions(uniform: Array) -> Array:
    """Isotropic unit vectors, from rows of two or more numbers uniform in (0, 1)."""
    return TopHat(1)._sample(numpy.column_stack([numpy.ones(len(uniform)), uniform[:, :2]]))


def power_integral(filter: Filter, k: int) -> float:
    """The integral of W(x)^k d^3x for a filter W.

    It is W(0)^(k - 1) for a top-hat, and that over k^(3/2) for a Gaussian.
    """
    return float(filter.profile(0.0)) ** (k - 1) / (1 if isinstance(filter, TopHat) else k**1.5)


def _total(stencil: Array) -> float:
    """The sum of a stencil over all lags, negative ones included."""
    return float((stencil * lag_copies(stencil.shape)).sum())


def _sharpened(stencil: Array, square: float, share: float) -> Array:
    """Add sixth differences, until the sum of squares has gone `share` of the way to `square`."""
    edge = numpy.sum([convolve1d(stencil, SIXTH_DIFFERENCE, a, mode="mirror") for a in range(3)], 0)
    a, b = _total(edge**2), _total(edge * stencil)
    gain = share * max(square - _total(stencil**2), 0)
    return stencil + gain / (b + math.sqrt(b * b + a * gain)) * edge


def _taps(basis: Basis, part: Array) -> Array:
    """The weights of the cells that a point touches, along a new last axis."""
    node, rest = numpy.divmod(part * NODES, 1)
    below, above = (basis.table[(node.astype("i8") + n).clip(max=NODES)] for n in (0, 1))
    return below + rest[..., None] * (above - below)


def _powers(stencil: Array, basis: Basis, reader: Basis) -> dict[int, Array]:
    """The projections of K^k onto the kernels of stencils, which are orthonormal in the mean."""
    log2 = int(numpy.clip(math.log2(VALUES / (8 * stencil.size)), *PLACES))
    places = qmc.Sobol(6, seed=0).random_base2(log2)
    painted, read = _taps(basis, places[:, :3]), _taps(reader, places[:, 3:])
    # For each axis and each offset between two taps, the matrix from lags >= 0 to all lags.
    offsets = numpy.arange(basis.support + reader.support - 1)[:, None]
    offsets -= len(offsets) // 2
    shifts = [
        (abs(numpy.arange(1 - n, n) + offsets)[..., None] == numpy.arange(n)).astype("f8")
        for n in stencil.shape
    ]
    sums = numpy.zeros((3, *stencil.shape))
    for ours, theirs in zip(painted, read, strict=True):
        x, y, z = (
            numpy.tensordot(numpy.correlate(a, b, "full"), shift, 1)
            for a, b, shift in zip(ours, theirs, shifts, strict=True)
        )
        K = y @ numpy.tensordot(x, stencil, 1) @ z.T
        power = K
        for total in sums:
            power = power * K
            total += numpy.tensordot(x.T, y.T @ (power @ z), 1)
    sums /= len(places) * lag_copies(stencil.shape)
    sums[0] *= _total(stencil**2) / _total(sums[0])
    return dict(zip(ORDERS, [stencil, *sums], strict=True))
