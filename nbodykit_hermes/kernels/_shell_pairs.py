"""From the angular correlations of shells to the density of pairs in rp and pi."""

from __future__ import annotations

import math

from ._compile import Floats, inlined, kernel


@inlined
def _cubic(x: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four nodes around x, and Lagrange's weights. x is kept among the nodes."""
    x = min(max(x, 1.0), size - 2.000001)
    node = int(x)
    u = x - node
    a, b = u * (u - 1) / 6, (u + 1) * (u - 2) / 2
    return node - 1, (-a * (u - 2), b * (u - 1), -b * u, a * (u + 1))


@kernel
def add_shell(
    w: Floats,
    r1: float,
    spacing: float,
    step: float,
    share: float,
    rp: Floats,
    pi: Floats,
    density: Floats,
) -> None:
    """Add to density[rp, pi] the pairs in a unit volume whose first object is at the distance r1.

    w[i, j] is their weight in a unit of r2 and of solid angle, at r2 - r1 = `spacing` times i less
    the middle i, and at the angle whose chord on the first shell is `step` (j - 1). The line of
    sight points at the `share` a of the way from the first object to the second, which is at the
    distance m = a pi + sqrt(r1^2 - a^2 rp^2). Since d^3x1 d^3x2 = 4 pi m^2 dm d^3s, the density is

        w m^2 (dm / dr1) / (r1 r2)^2
    """
    middle = (w.shape[0] - 1) / 2
    for a in range(len(rp)):
        height = math.sqrt(r1 * r1 - (share * rp[a]) ** 2)
        for b in range(len(pi)):
            square = max((height + pi[b]) ** 2 + ((1 - share) * rp[a]) ** 2, spacing * spacing)
            r2 = math.sqrt(square)
            chord = math.sqrt(max(rp[a] ** 2 + pi[b] ** 2 - (r2 - r1) ** 2, 0.0) * r1 / r2)
            i, along = _cubic(middle + (r2 - r1) / spacing, w.shape[0])
            j, (c0, c1, c2, c3) = _cubic(1 + chord / step, w.shape[1])
            value = 0.0
            for n in range(4):
                k = i + n
                value += along[n] * (
                    c0 * w[k, j] + c1 * w[k, j + 1] + c2 * w[k, j + 2] + c3 * w[k, j + 3]
                )
            density[a, b] += value * (height + share * pi[b]) ** 2 / (r1 * square * height)
