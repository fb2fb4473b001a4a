"""The indices (l1, l2, l3) of the isotropic functions of three directions."""

from __future__ import annotations

import itertools
import math
from typing import Any

from .. import _checks
from ._poles import Pole, wigner_3j

#: A coefficient in the basis P is this many times that in the basis of mean square 1.
NORM = (4 * math.pi) ** 1.5


def poles_to(lmax: int, odd: bool) -> list[Pole]:
    """All (l1, l2, l3) to `lmax` in lexical order: those with an even sum, and if `odd` the others.

    >>> poles_to(1, odd=True)
    [(0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0), (1, 1, 1)]
    """
    return [
        (l1, l2, l3)
        for l1, l2 in itertools.product(range(lmax + 1), repeat=2)
        for l3 in range(abs(l1 - l2), min(l1 + l2, lmax) + 1, 1 if odd else 2)
    ]


def checked_isotropic_poles(poles: Any, most: int) -> list[Pole]:
    """`poles` as a list of (l1, l2, l3), in the order given. Refuse a degree above `most`."""
    try:
        rows = [tuple(pole) for pole in poles]
    except TypeError:
        rows = []
    if not rows or any(len(row) != 3 for row in rows):
        raise ValueError(
            "poles must be a list of one or more (l1, l2, l3), such as [(0, 0, 0), (1, 1, 1)], "
            f"not {poles!r}"
        )
    checked: list[Pole] = []
    for row in rows:
        l1, l2, l3 = (_checks.integer("each index in poles", index, 0, most) for index in row)
        if not abs(l1 - l2) <= l3 <= l1 + l2:
            raise ValueError(
                f"the pole {(l1, l2, l3)} does not exist; with l1 = {l1} and l2 = {l2}, use an l3 "
                f"from {abs(l1 - l2)} to {l1 + l2}"
            )
        if (l1, l2, l3) in checked:
            raise ValueError(f"poles holds {(l1, l2, l3)} twice; give each pole once")
        checked.append((l1, l2, l3))
    return checked


def aligned_value(pole: Pole) -> float:
    """`NORM` times the basis function P of a pole, at three equal directions. It is 0 if odd."""
    norm = math.sqrt(math.prod(2 * ell + 1 for ell in pole))
    return 0.0 if sum(pole) % 2 else norm * wigner_3j(*pole, 0, 0, 0)
