"""The multipoles of the four-point function: the whole, and its disconnected part.

The whole is (D - R)^4 / R^4. With randoms, that division is a linear system in each triple of bins
(Philcox et al. 2022, MNRAS 509, 2457): N_p is the sum over q of M_pq zeta_q, in which M_pq is the
mean of q_p q_q R^4 over the three directions, for the real basis q of `IsotropicPoles`.

The disconnected part is xi(r12) xi(r14 - r13) and the two like terms, with xi a function of
direction too (Philcox, Hou and Slepian 2021, arXiv:2108.01670). With E = D - R, one such term is

    E E (r12) times R E E (r13, r14)    over    R R (r12) times R R R (r13, r14)

Each product is taken to the isotropic basis first, and the same linear system divides them. So a
survey weights the orientations of a tetrahedron here much as it does in the whole, and no xi is
needed in a direction in which the survey has no pairs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy
from scipy.special import roots_legendre

from .._checks import warn
from ..harmonics._isotropic import IsotropicPoles
from ..windows._base import Array
from ..windows._isotropic import NORM, poles_to
from ..windows._poles import Pole
from ._edges import NO_RANDOM_PAIRS, determined_inverse
from ._multipoles import COUPLED

MOST_COUPLED = 300  # poles, whose coupling holds the cube of that many numbers
TRIPLES_AT_ONCE = 32


def measured_poles(wanted: Sequence[Pole], masked: bool) -> list[Pole]:
    """The `wanted` poles, and those that the edges of a survey mix into them.

    A survey can have a handedness of its own, which mixes the even poles into the odd ones.
    """
    if not masked:
        return list(wanted)
    lmax, odd = max(map(max, wanted)), any(sum(pole) % 2 for pole in wanted)
    poles = poles_to(lmax + COUPLED, odd)
    if len(poles) > MOST_COUPLED:
        most = max(n for n in range(lmax) if len(poles_to(n + COUPLED, odd)) <= MOST_COUPLED)
        raise ValueError(
            f"the edges of a survey mix {len(poles)} poles into these, but the limit is "
            f"{MOST_COUPLED}; end them at l = {most}"
        )
    return poles


class FourPointEstimator:
    """From counts to the connected and the disconnected part of the `wanted` poles.

    `unpack` turns a vector of counts into the arrays [E or R, ...] of one, two and three bins.
    """

    def __init__(
        self,
        poles: IsotropicPoles,
        wanted: Sequence[Pole],
        masked: bool,
        unpack: Callable[[Array], list[Array]],
    ) -> None:
        self._poles, self._wanted, self._masked, self._unpack = poles, wanted, masked, unpack
        self._columns = [poles.poles.index(each) for each in wanted]

    def __call__(self, counts: Array, volume: float = 1.0) -> Array:
        """zeta as [connected or disconnected, triple, pole]. A box's sample has this `volume`."""
        sides = self._sides(counts)
        if not self._masked:
            return self._parts(sides[0] / volume ** numpy.array([1, 2, 2, 2])[:, None, None])
        zeta = numpy.empty_like(sides[0])
        for some, inverse in self._inverses(sides[1]):
            zeta[some] = (inverse @ sides[0][some][..., None])[..., 0]
        return self._parts(zeta)

    def changes(self, counts: Array, steps: Iterable[Array]) -> Array:
        """How the connected zeta changes with each small step, as [step, triple, pole]."""
        sides = self._sides(counts)
        # Both sides are at most quadratic in the counts, so this difference is their derivative.
        moves = [(self._sides(counts + each) - self._sides(counts - each)) / 2 for each in steps]
        if not moves:
            return numpy.zeros((0, sides.shape[2], len(self._columns)))
        moved = numpy.stack(moves, axis=-1)
        for some, inverse in self._inverses(sides[1]) if self._masked else ():
            zeta = (numpy.nan_to_num(inverse) @ sides[0][some][..., None])[..., 0]
            moved[0][some] = inverse @ (moved[0][some] - self._coupling(zeta) @ moved[1][some])
        return numpy.array([self._parts(each)[0] for each in numpy.moveaxis(moved[0], -1, 0)])

    def expected(self, counts: Array) -> Array | float:
        """The monopole of R^4 as [triple, 1]. It is 1 for randoms that fill the box."""
        return self._unpack(counts)[2][1, :, :1].clip(1e-30) if self._masked else 1.0

    def warn_of_gaps(self, zeta: Array, r: Array) -> None:
        """Say which values [triple, pole] are NaN, and why. `r` has the radii of the bins."""
        if (gaps := numpy.isnan(zeta)).any():
            r12, r13, r14 = r[self._poles.triples[gaps.any(axis=1).argmax()]]
            poles = numpy.flatnonzero(gaps.any(axis=0)).tolist()
            warn(
                f"{len(poles)} pole(s), such as {self._wanted[poles[0]]}, are NaN in up to "
                f"{gaps.any(axis=1).sum()} triple(s) of bins, such as "
                f"r12={r12:.3g}, r13={r13:.3g}, r14={r14:.3g}: the randoms hold no such "
                "tetrahedra, or not of all shapes. Use more randoms, or wider or shorter bins"
            )

    def _sides(self, counts: Array) -> Array:
        """[numerator and any denominator, the whole and each disconnected term, triple, pole]."""
        sides = list(zip(*self._unpack(counts), strict=True))[: 1 + self._masked]
        return numpy.array([[three, *self._poles.products(one, two)] for one, two, three in sides])

    def _parts(self, terms: Array) -> Array:
        disconnected = terms[1:].sum(axis=0)
        return NORM * numpy.array([terms[0] - disconnected, disconnected])[..., self._columns]

    def _inverses(self, windows: Array) -> Iterable[tuple[tuple[int, slice], Array]]:
        """Some terms and triples at a time, and the inverse of their M; NaN in its open rows."""
        for term, R in enumerate(windows):
            void = ~(R[:, :1] > NO_RANDOM_PAIRS * max(float(R[:, 0].max()), 1))
            mean, R = numpy.where(void, numpy.nan, R[:, :1]), numpy.where(void, R * 0, R)
            for start in range(0, len(R), TRIPLES_AT_ONCE):
                some = slice(start, start + TRIPLES_AT_ONCE)
                yield (term, some), determined_inverse(self._coupling(R[some]), mean[some])[0]

    def _coupling(self, function: Array) -> Array:
        """The matrices that multiply by functions with the coefficients [n, pole]."""
        return numpy.tensordot(function, self._triples, 1)

    @cached_property
    def _triples(self) -> Array:
        """The mean product of each three basis functions, by a rule that is exact for them.

        They are isotropic, so the first direction can be z, and the second can have y = 0.
        """
        poles, turns = self._poles, 3 * self._poles.lmax + 1
        mu, weights = roots_legendre(3 * poles.lmax // 2 + 1)
        grid = numpy.meshgrid(mu, mu, numpy.arange(turns) * 2 * math.pi / turns, indexing="ij")
        z2, z3, angle = (each.ravel() for each in grid)
        q = poles.basis(
            numpy.array([0 * z2, 0 * z2, z2**0]),
            numpy.array([numpy.sqrt(1 - z2**2), 0 * z2, z2]),
            numpy.array([*numpy.sqrt(1 - z3**2) * [numpy.cos(angle), numpy.sin(angle)], z3]),
        )
        weighted = q * numpy.outer(weights, weights).repeat(turns) / (4 * turns)
        triples = numpy.empty((len(poles),) * 3)
        for n, function in enumerate(weighted):
            block = q[n:] * function @ q[n:].T
            triples[n, n:, n:] = triples[n:, n, n:] = triples[n:, n:, n] = block
        return triples
