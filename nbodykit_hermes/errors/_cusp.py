"""The mesh's error on the cusp that halos make in xi at zero separation.

The spectrum of that cusp reaches far beyond the mesh's, where the series of `Loss` converges too
slowly. So the cusp is fitted by a sum of Gaussians, for which the mesh's response is known exactly.
"""

from __future__ import annotations

from functools import lru_cache, reduce

import numpy
from scipy.optimize import nnls

from ..mesh._basis import Basis
from ..mesh._radial import RadialSpectrum, stencil_spectrum
from ..pairs._loss import Loss
from ..windows._base import Array
from ..windows._bins import PairFunction
from ._fine_power import FinePower

# The rms separations along an axis, in cells, of the Gaussians from which a cusp is built.
WIDTHS = numpy.array([0.1, 0.2, 0.35, 0.6, 1.0])


def cusp_correction(power: FinePower, basis: Basis, cell: Array, height: float) -> PairFunction:
    """The true loss of a catalog's cusp, less the estimate of it that `Loss` gives.

    The cusp's shape is fitted to the `power`. Its size comes from `height`, the estimate at zero
    separation, which rests on all the modes of the mesh and so has far less noise.
    """
    k, errors, heights = _gaussian_cusps(basis, tuple(cell))
    weights = power.k / numpy.sqrt(power.squared).clip(1e-300)
    design = weights[:, None] * numpy.exp(-((numpy.outer(power.k, WIDTHS) * cell.max()) ** 2) / 2)
    shape = nnls(design, numpy.sign(height) * weights * power.excess)[0]
    # A fit that explains little of the height is noise, and is not scaled up to it.
    scale = height / max(shape @ heights, abs(height) / 3, 1e-300)
    profile = RadialSpectrum(k, scale * shape @ errors).profile()
    return PairFunction.isotropic(profile, cell.max() / 16)


@lru_cache(8)
def _gaussian_cusps(basis: Basis, sides: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """The mesh's response to a Gaussian cusp of each of the `WIDTHS`.

    Returns wavenumbers k; the spectrum [width, k] of the true loss less its estimate by `Loss`; and
    that estimate at zero separation, for each width.
    """
    cell, size = numpy.array(sides), 2 * basis.support + 2
    x, lags = numpy.arange(-256, 257)[:, None] / 32, numpy.arange(size)
    errors, heights = [], []
    for width in WIDTHS * cell.max():
        shares = numpy.exp(-((x * cell / width) ** 2) / 2)
        factors = (shares / shares.sum(axis=0)).T @ basis.autocorrelation(x - lags)
        seen = stencil_spectrum(reduce(numpy.multiply.outer, factors), cell, basis)
        estimate = RadialSpectrum(seen.k, seen.power * Loss(basis, cell).fourier(seen.k))
        # A narrower Gaussian would outlast these wavenumbers, and ring.
        true = numpy.exp(-((max(width, 0.18 * cell.max()) * seen.k) ** 2) / 2)
        errors.append(true - seen.power - estimate.power)
        heights.append(estimate.profile().values[0])
    return seen.k, numpy.array(errors), numpy.array(heights)
