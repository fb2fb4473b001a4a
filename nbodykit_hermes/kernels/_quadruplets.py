"""The sum over primaries of the product of three bins' harmonics, coupled to a scalar.

    the sum over p and (c, d, e) of w_p C_cde a[s, c, p] a[t, d, p] a[k, e, p]

C is sparse. The bins s and t are coupled first, which gives one value for each pole and column e.
The rest is then a matrix product over e and p, which serves all the third bins k at once. It is
done for three poles and four bins at a time, whose sums stay in registers. Each lane of a vector is
another primary.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ._compile import Floats, Ints, kernel
from ._lanes import add_totals, aligned, lanes_of, load, store
from ._shell_sums import _added

VECTORS = 8  # of primaries that are taken together; `_couple` is written out for this many


class Couplings(NamedTuple):
    """The entries of C, for groups of three poles that have the same third degree."""

    #: [group, 2]: the first column e of that degree, and the number of its columns.
    groups: Ints
    #: Where the entries begin for each group, pole of the group, and e, in that order; and the end.
    starts: Ints
    #: [entry, 2]: the columns c and d.
    columns: Ints
    factors: Floats


@kernel
def add_cubes(a: Floats, roots: Floats, pairs: Ints, couplings: Couplings, out: Floats) -> None:
    """Add that sum to out[pair, 3 group + pole, k - first], for a[bin, column, primary].

    `roots` are the cube roots of the weights. A row of `pairs` is (s, t, first, stop), and k runs
    from `first` to below `stop`. The last axis of `out` must be a multiple of four, and what it
    gets beyond `stop` has no meaning.
    """
    lanes, (bins, size, count) = lanes_of(a), a.shape
    groups, width = couplings.groups, VECTORS * lanes
    stride = size * width
    near = aligned((bins + 3) * stride, a)
    coupled = aligned(3 * groups[:, 1].max() * width, a)
    for start in range(0, count, width):
        _gather(a, roots, start, near)
        for pair in range(len(pairs)):
            s, t, row = pairs[pair, 0] * stride, pairs[pair, 1] * stride, 0
            for group in range(len(groups)):
                first, orders = groups[group, 0], groups[group, 1]
                _couple(near, s, t, couplings, row, 3 * orders, coupled)
                row += 3 * orders
                for k in range(pairs[pair, 2], pairs[pair, 3], 4):
                    third, place = k * stride + first * width, (pair, 3 * group, k - pairs[pair, 2])
                    _contract(coupled, orders * width, near, third, stride, out, place)


@kernel
def _gather(a: Floats, roots: Floats, start: int, near: Floats) -> None:
    """Copy some primaries side by side, times their `roots`, so that they stay in the cache."""
    lanes = lanes_of(a)
    width = VECTORS * lanes
    count = min(width, len(roots) - start)
    whole = count - count % lanes
    for s in range(a.shape[0]):
        for c in range(a.shape[1]):
            place = (s * a.shape[1] + c) * width
            for p in range(0, whole, lanes):
                store(near, place + p, load(a, (s, c, start + p)) * load(roots, start + p))
            for p in range(whole, width):
                near[place + p] = a[s, c, start + p] * roots[start + p] if p < count else 0


@kernel
def _couple(
    near: Floats,
    s: int,
    t: int,
    couplings: Couplings,
    first: int,
    rows: int,
    coupled: Floats,
) -> None:
    """For some rows of C from the `first`, store the sum of C a[s, c] a[t, d]."""
    n, (_, starts, columns, factors) = lanes_of(near), couplings
    for row in range(rows):
        place = row * VECTORS * n
        v0 = v1 = v2 = v3 = v4 = v5 = v6 = v7 = load(near, 0) * 0.0
        for entry in range(starts[first + row], starts[first + row + 1]):
            c, d = s + columns[entry, 0] * (VECTORS * n), t + columns[entry, 1] * (VECTORS * n)
            factor = factors[entry]
            v0 += load(near, c) * factor * load(near, d)
            v1 += load(near, c + n) * factor * load(near, d + n)
            v2 += load(near, c + 2 * n) * factor * load(near, d + 2 * n)
            v3 += load(near, c + 3 * n) * factor * load(near, d + 3 * n)
            v4 += load(near, c + 4 * n) * factor * load(near, d + 4 * n)
            v5 += load(near, c + 5 * n) * factor * load(near, d + 5 * n)
            v6 += load(near, c + 6 * n) * factor * load(near, d + 6 * n)
            v7 += load(near, c + 7 * n) * factor * load(near, d + 7 * n)
        store(coupled, place, v0)
        store(coupled, place + n, v1)
        store(coupled, place + 2 * n, v2)
        store(coupled, place + 3 * n, v3)
        store(coupled, place + 4 * n, v4)
        store(coupled, place + 5 * n, v5)
        store(coupled, place + 6 * n, v6)
        store(coupled, place + 7 * n, v7)


@kernel
def _contract(
    coupled: Floats, length: int, near: Floats, k: int, stride: int, out: Floats, place: Any
) -> None:
    """Add to `out` the products of three runs of `coupled` with four runs of `near` from k on."""
    zero, (pair, pole, third) = load(coupled, 0) * 0.0, place
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = zero
    for at in range(0, length, lanes_of(near)):
        u = load(coupled, at), load(coupled, at + length), load(coupled, at + 2 * length)
        a0, b0, c0 = _added(a0, b0, c0, u, load(near, k + at))
        a1, b1, c1 = _added(a1, b1, c1, u, load(near, k + at + stride))
        a2, b2, c2 = _added(a2, b2, c2, u, load(near, k + at + 2 * stride))
        a3, b3, c3 = _added(a3, b3, c3, u, load(near, k + at + 3 * stride))
    add_totals(out, (pair, pole, third), (a0, a1, a2, a3))
    add_totals(out, (pair, pole + 1, third), (b0, b1, b2, b3))
    add_totals(out, (pair, pole + 2, third), (c0, c1, c2, c3))
