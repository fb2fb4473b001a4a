"""The disconnected part of the four-point function, which P(k) alone fixes.

It is xi(r12) xi(r14 - r13) and the two like terms. With the multipoles P_l(k) about the line of
sight, and the means W_l(k) of j_l(kr) over a bin, that first term has the coefficients

    (4 pi)^1.5 g i^(l1 - l2 + l3) / (2 l1 + 1)^2  [P_l1 W_l1(r12)]  [P_l1 W_l2(r13) W_l3(r14)]

Here [f] is the integral of f k^2 dk / 2 pi^2, and g is (l1 l2 l3; 0 0 0) times the root of
(2 l1 + 1) (2 l2 + 1) (2 l3 + 1). It is zero for an odd pole. In real space only l1 = 0 is left.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy

from .._blas import serial_blas
from ..harmonics._isotropic import OTHERS
from ..windows._base import Array, Window
from ..windows._isotropic import NORM, aligned_value
from ..windows._poles import Pole
from ._anisotropic import power_multipoles
from ._hankel import Power
from ._multipoles import STEP, _RadialIntegrals


def disconnected_poles(
    power: Any, window: Window, poles: Sequence[Pole], b1: float, f: float
) -> Array:
    """That part as [triple of bins, pole], for (b1 + f mu^2)^2 times a P(k) or P(k, mu)."""
    shortest, longest = numpy.maximum(window._radius, 3 * window._blur).min(), window.reach.max()
    spectra = power_multipoles(
        power, lambda each: Power.tabulate(each, shortest, 2 * longest), (b1, b1), f
    )
    bins = numpy.array(list(itertools.combinations(range(len(window)), 3))).T
    zeta = numpy.zeros((bins.shape[1], len(poles)))
    with serial_blas():
        W = cache(_RadialIntegrals(spectra[0], window)._mean_bessel)
        modes = spectra[0].k ** 3 * STEP / (2 * math.pi**2)
        for (n, pole), (single, (a, b)) in itertools.product(enumerate(poles), enumerate(OTHERS)):
            ell = pole[single]
            if sum(pole) % 2 or ell % 2 or ell // 2 >= len(spectra):
                continue
            P, sign = spectra[ell // 2].values * modes, (-1) ** ((ell - pole[a] + pole[b]) // 2)
            product = (W(ell) @ P)[bins[single]] * (W(pole[a]) * P @ W(pole[b]).T)[bins[a], bins[b]]
            zeta[:, n] += NORM * aligned_value(pole) * sign / (2 * ell + 1) ** 2 * product
    return zeta
