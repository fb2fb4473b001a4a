"""Products of Fourier modes."""

from __future__ import annotations

from ._compile import Floats, kernel


@kernel
def cross_power(a: Floats, b: Floats, j: int, scale: float, out: Floats) -> None:
    """out = scale Re(conj(a[:, j]) b[:, j]), for modes that are viewed as pairs of real numbers.

    numpy would take five passes over the plane.
    """
    for i in range(len(out)):
        u, v, row = a[i, j], b[i, j], out[i]
        for k in range(len(row)):
            row[k] = (scale * u[2 * k]) * v[2 * k] + (scale * u[2 * k + 1]) * v[2 * k + 1]
