"""The multipoles of zeta = (D - R)^3 / R^3, and the edge correction that a survey needs for them.

In each pair of bins, (D - R)^3 is zeta times R^3 at every orientation of the triangle. In the basis
S that is a linear system: N_p is the sum over q of M_pq zeta_q, with

    M_pq = <S_p S_q R^3> / <S_p^2>

and means over the directions of both sides. This is section 4 of Slepian and Eisenstein 2015 (MNRAS
454, 4142), for the multipoles about a line of sight.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy
from scipy.special import roots_legendre

from .._checks import warn
from ..harmonics._poles import Poles
from ..windows._base import Array
from ..windows._poles import Pole
from ._edges import NO_RANDOM_PAIRS, determined_inverse

COUPLED = 2  # a survey is measured to so many more degrees, and so much higher an L, than is asked
MOST_COUPLED = 200  # poles, whose coupling holds the cube of that many numbers
POINTS_AT_ONCE = 2048


def measured_poles(wanted: Sequence[Pole], masked: bool) -> list[Pole]:
    """The monopole, the `wanted` poles, and those that the edges of a survey mix into them."""
    poles = [(0, 0, 0), *wanted]
    if masked:
        lmax = max(max(pole[:2]) for pole in wanted) + COUPLED
        Lmax, odd = max(pole[2] for pole in wanted) + COUPLED, any(pole[2] % 2 for pole in wanted)
        poles += [
            (l1, l2, L)
            for l1, l2 in numpy.ndindex(lmax + 1, lmax + 1)
            for L in range(abs(l1 - l2), min(l1 + l2, Lmax) + 1, 2)
            if odd or L % 2 == 0
        ]
    poles = list(dict.fromkeys(poles))
    if masked and len(poles) > MOST_COUPLED:
        raise ValueError(
            f"the edges of a survey mix {len(poles)} poles into these, but the limit is "
            f"{MOST_COUPLED}; measure those of high l and those of high L in separate calls"
        )
    return poles


class PoleCorrection:
    """Solves that system for some `poles`, of which the first is the monopole."""

    def __init__(self, poles: Poles) -> None:
        # The product of three basis functions is a polynomial, which this rule integrates exactly.
        count = 3 * poles.lmax // 2 + 1
        (mu, weights), angles = roots_legendre(count), (numpy.arange(count) + 0.5) * math.pi / count
        z1, z2, angle = (each.ravel() for each in numpy.meshgrid(mu, mu, angles, indexing="ij"))
        weights = numpy.outer(weights, weights).repeat(count) / (4 * count)
        first = numpy.array([numpy.sqrt(1 - z1**2), 0 * z1, z1])
        second = numpy.array([*numpy.sqrt(1 - z2**2) * [numpy.cos(angle), numpy.sin(angle)], z2])
        self._norm = numpy.sqrt(poles.weights)  # which makes the basis orthonormal
        self._triples = numpy.zeros((len(poles),) * 3)
        for start in range(0, len(weights), POINTS_AT_ONCE):
            some = slice(start, start + POINTS_AT_ONCE)
            S = poles.basis(first[:, some], second[:, some]) * self._norm[:, None]
            for row, function in zip(self._triples, S, strict=True):
                row += S * (function * weights[some]) @ S.T

    def __call__(self, N: Array, R: Array) -> Array:
        """zeta from (D - R)^3 and R^3, all as [bin, bin, pole]; NaN where it is not determined."""
        return (self.inverse(R)[0] @ (N / self._norm)[..., None])[..., 0] * self._norm

    def inverse(self, R: Array) -> tuple[Array, Array]:
        """The `determined_inverse` of the system for these sums R^3 [bin, bin, pole]."""
        mean = R[..., :1]
        void = ~(mean > NO_RANDOM_PAIRS * max(float(mean.max()), 1))
        window = numpy.where(void, numpy.eye(1, R.shape[-1]), R / self._norm)
        coupling = numpy.tensordot(window, self._triples, 1)
        return determined_inverse(coupling, numpy.where(void, numpy.nan, mean))


class MultipoleEstimator:
    """From (D - R)^3 and R^3 to the `wanted` poles of zeta, out of those that were `measured`.

    `volumes` has the share of the box in each sample, and is None if there are randoms.
    """

    def __init__(self, measured: Poles, wanted: Sequence[Pole], volumes: Array | None) -> None:
        self.columns, self._wanted = [measured.poles.index(each) for each in wanted], wanted
        self._volumes = volumes
        self._correction = PoleCorrection(measured) if volumes is None else None

    def __call__(self, counts: Array) -> Array:
        """zeta [sample, bin, bin, pole] from counts [sample, D - R or R, bin, bin, pole]."""
        if self._volumes is not None:
            return counts[:, 0][..., self.columns] / self._volumes[: len(counts), None, None, None]
        assert self._correction is not None
        return numpy.array([self._correction(*each) for each in counts])[..., self.columns]

    def gain(self, whole: Array) -> Array | None:
        """With randoms, the variance of zeta over what it would be in a full periodic box."""
        if self._correction is None:
            return None
        return self._correction.inverse(whole[1])[1][..., self.columns]

    def changes(self, whole: Array, steps: Array) -> Array:
        """How zeta changes as each row of `steps` is added to the counts of the `whole` catalog."""
        if self._volumes is not None or not len(steps):
            return steps[:, 0][..., self.columns]
        small = 1e-3  # of each step, so that the change is linear in it
        return (self(whole + small * steps) - self(whole[None])) / small

    def warn_of_gaps(self, zeta: Array, r: Array) -> None:
        """Say which values [bin, bin, pole] are NaN, and why. `r` has the radii of the bins."""
        if (gaps := numpy.isnan(zeta)).any():
            poles = [pole for n, pole in enumerate(self._wanted) if gaps[..., n].any()]
            i, j = numpy.argwhere(gaps.any(axis=-1))[0]
            warn(
                f"the poles {poles} are NaN in up to {gaps.any(axis=-1).sum()} pair(s) of bins, "
                f"such as r12={r[i]:.3g}, r13={r[j]:.3g}: the randoms hold no such triangles, or "
                "not in all orientations. Use more randoms, or wider or shorter bins"
            )
