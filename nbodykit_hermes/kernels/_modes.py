"""Products of Fourier modes."""

from __future__ import annotations

from ._compile import Floats, kernel


@kernel
def cross_power(a: Floats, b: Floats, start: int, scale: float, out: Floats) -> None:
    """Fill out[j] with scale Re(conj(a) b)[:, start + j], for modes viewed as real pairs.

    numpy would take five passes over the planes.
    """
    for i in range(len(a)):
        for j in range(len(out)):
            u, v, row = a[i, start + j], b[i, start + j], out[j, i]
            for k in range(len(row)):
                row[k] = (scale * u[2 * k]) * v[2 * k] + (scale * u[2 * k + 1]) * v[2 * k + 1]
