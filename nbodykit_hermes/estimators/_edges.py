"""The edge correction: from the pair sums (D - R)^2 and R^2 of a survey to xi.

In each bin, (D - R)^2(mu) = xi(mu) R^2(mu). For wedges that is a plain ratio. For multipoles it is
a linear system, N_l = sum over k of M_lk xi_k, in which M_lk is the multipole l of R^2(mu) P_k(mu)
(Slepian and Eisenstein 2015, MNRAS 454, 4142, section 4). To reach xi_k up to k = lmax, M needs the
multipoles of R^2 up to 2 lmax.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy
from numpy.polynomial.legendre import legvander

from .._checks import warn
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._triangle import legendre_rule

# R^2 is 1 for randoms that fill the box. Under this share of that, or of the fullest bin, it is
# mostly what the mesh has spread from other separations.
NO_RANDOM_PAIRS = 1e-4
# A multipole is undetermined if the edge correction multiplies its noise by more than this. Then
# some directions hold next to no pairs, and the result would be an extrapolation into them.
LARGEST_AMPLIFICATION = 3.0


def with_coupled_poles(bins: Bins, cross: bool, moving: bool) -> Bins:
    """The bins with all the multipoles that the edges of a survey mix into the wanted ones.

    `moving` is whether the line of sight is the local or the midpoint one.
    """
    if not bins.ells:
        return bins
    lmax = 4 if moving and max(bins.ells) <= 4 else max(bins.ells) + 4
    odd = (cross and not moving) or any(ell % 2 for ell in bins.ells)
    return dataclasses.replace(bins, ells=tuple(range(0, lmax + 1, 1 if odd else 2)))


def determined_inverse(coupling: Array, mean: Array) -> tuple[Array, Array]:
    """The inverse of a coupling [..., a, b] between orthonormal functions, and its diagonal.

    That diagonal is the variance that each coefficient gets, in units of that in a full box. Both
    are NaN in the rows that the geometry leaves open, and where the `mean` [..., 1] of the randoms'
    sums is NaN.
    """
    # The eigenvalues are the counts that measure each shape. Errors can make the smallest negative.
    counts, shapes = numpy.linalg.eigh(coupling)
    counts = numpy.maximum(counts, NO_RANDOM_PAIRS * abs(mean))
    inverse = (shapes / counts[..., None, :]) @ shapes.swapaxes(-1, -2)
    gain = numpy.diagonal(inverse, axis1=-2, axis2=-1)
    gain = numpy.where(gain * mean > LARGEST_AMPLIFICATION**2, numpy.nan, gain)
    return inverse + 0 * gain[..., None], gain


class EdgeCorrection:
    """Divides sums over pairs by those of the randoms.

    `R` has the shape [..., bin, column]. Its columns are those of `bins`, and may go on with the
    `higher_poles`. `blurred` marks the plain bins whose R^2 the mesh has only spread there.

    Attributes
    ----------
    gain : array [..., bin, column]
        The variance of xi over what it would be in a full periodic box with the same objects.
    empty, undetermined : boolean arrays [..., bin, column]
        The plain bins without pairs of randoms, and the multipoles of the other bins that the
        geometry leaves open. xi is NaN in both.
    """

    def __init__(self, R: Array, bins: Bins, blurred: Any = False) -> None:
        plain = bins.unit.shape[1] - len(bins.ells)
        self._plain, self._ells = plain, bins.ells
        counts = R[..., :plain]
        self.empty = (counts < NO_RANDOM_PAIRS * max(counts.max(), 1)) | blurred
        self.gain = 1 / numpy.where(self.empty, numpy.nan, counts)
        self.undetermined = numpy.zeros((*R.shape[:-1], len(bins.ells)), bool)
        if not bins.ells:
            return
        ells, void = numpy.array(bins.ells), self.empty.all(axis=-1, keepdims=True)
        of_R = [*bins.ells, *bins.higher_poles][: R.shape[-1] - plain]
        mu, to_poles = legendre_rule(2 * ells[-1] + 1, ells[-1])
        legendre = legvander(mu, of_R[-1])
        window = numpy.where(void, 1, R[..., plain:] @ legendre[:, of_R].T)
        coupling = numpy.einsum("...m,ml,mk->...lk", window, to_poles[:, ells], legendre[:, ells])

        norm = numpy.sqrt(2 * ells + 1)  # which makes the polynomials orthonormal
        mean = numpy.where(void, numpy.nan, R[..., plain : plain + 1])
        inverse, gain = determined_inverse(coupling * norm / norm[:, None], mean)
        self.undetermined = numpy.isnan(gain) & ~void
        self._inverse = inverse * norm[:, None] / norm
        self.gain = numpy.concatenate([self.gain, gain], axis=-1)

    def __call__(self, N: Array) -> Array:
        """xi, from sums (D - R)^2 with the columns of the bins."""
        ratio = N[..., : self._plain] * self.gain[..., : self._plain]
        if not self._ells:
            return ratio
        poles = (self._inverse @ N[..., self._plain :, None])[..., 0]
        return numpy.concatenate([ratio, poles], axis=-1)

    def warn_of_gaps(self, wanted: Bins) -> None:
        """Say which of the `wanted` values are NaN, and why."""
        if self.empty.any():
            warn(
                f"{self.empty.sum()} bin(s) hold no pairs of randoms, and are NaN; "
                "use more randoms, or wider or shorter bins"
            )
        gaps = self.undetermined[:, [self._ells.index(ell) for ell in wanted.ells]]
        if gaps.any():
            ells = [ell for n, ell in enumerate(wanted.ells) if gaps[:, n].any()]
            r = wanted.window.r[gaps.any(axis=1)]
            warn(
                f"the multipoles {ells} are NaN in up to {len(r)} bin(s), from r = {r.min():.3g}: "
                "the survey is too thin to hold pairs that far apart in all directions. Use the "
                "table corr, which averages over the pairs that there are, or shorter bins"
            )
