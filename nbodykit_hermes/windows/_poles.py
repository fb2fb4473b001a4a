"""The indices (l1, l2, L) of the three-point multipoles, and the 3j symbols that couple them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

from ducc0.misc import wigner3j_int

from .. import _checks

Pole = tuple[int, int, int]


def checked_poles(poles: Any) -> tuple[Pole, ...]:
    """Return `poles` as a tuple of (l1, l2, L), in the order given, or refuse an impossible one.

    The basis function of a pole exists if |l1 - l2| <= L <= l1 + l2 and l1 + l2 + L is even.
    """
    try:
        rows = [tuple(pole) for pole in poles]
    except TypeError:
        rows = []
    if not rows or any(len(row) != 3 for row in rows):
        raise ValueError(
            f"poles must be a list of one or more (l1, l2, L), such as [(0, 0, 0), (2, 0, 2)], "
            f"not {poles!r}"
        )
    checked: dict[Pole, None] = {}
    for row in rows:
        l1, l2, L = (_checks.integer("each index in poles", index, 0) for index in row)
        allowed = range(abs(l1 - l2), l1 + l2 + 1, 2)
        if L not in allowed:
            rule = (
                "l1 + l2 + L must be even"
                if allowed[0] < L < allowed[-1]
                else "L must be from |l1 - l2| to l1 + l2"
            )
            choices = [*allowed] if len(allowed) < 7 else [*allowed[:2], "...", allowed[-1]]
            raise ValueError(
                f"the pole {(l1, l2, L)} does not exist, since {rule}; with l1 = {l1} and "
                f"l2 = {l2}, use L = {', '.join(map(str, choices))}"
            )
        if (l1, l2, L) in checked:
            raise ValueError(f"poles holds {(l1, l2, L)} twice; give each pole once")
        checked[l1, l2, L] = None
    return tuple(checked)


@lru_cache(maxsize=1 << 16)
def wigner_3j(l1: int, l2: int, l3: int, m1: int, m2: int, m3: int) -> float:
    """The Wigner 3j symbol (l1 l2 l3; m1 m2 m3) of integers; 0 where a selection rule fails."""
    if m1 + m2 + m3 or abs(m1) > l1 or abs(m2) > l2 or abs(m3) > l3:
        return 0.0
    if not abs(l2 - l3) <= l1 <= l2 + l3:
        return 0.0
    first, symbols = wigner3j_int(l2, l3, m2, m3)
    return float(symbols[l1 - first])
