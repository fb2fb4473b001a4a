"""Exact sums over pairs and triplets. They share no code with the package, and use no mesh.

A filter is ("tophat", radius), ("gaussian", sigma) or None.
"""

import numba
import numpy
from numpy.polynomial.legendre import leggauss, legval, legvander
from scipy.fft import irfftn
from scipy.integrate import cumulative_trapezoid, lebedev_rule

TABLE = 4096  # distances at which a neighbor's multipoles are tabulated
THREADS = 16  # shares into which the centers are dealt


def reach(filter):
    return 0.0 if filter is None else filter[1] * {"tophat": 1, "gaussian": 5}[filter[0]]


def profile(filter, s):
    kind, size = filter
    if kind == "tophat":
        return (s < size) / (4 / 3 * numpy.pi * size**3)
    return numpy.exp(-0.5 * (s / size) ** 2) / (2 * numpy.pi * size**2) ** 1.5


def on_shell(function, end, r, d):
    """The mean of function(|d - x|) over the sphere |x| = r; the function vanishes at `end`."""
    s = numpy.linspace(0, end, 100001)
    integral = cumulative_trapezoid(s * function(s), s, initial=0)
    r, d = numpy.maximum(r, 1e-3 * end), numpy.maximum(d, 1e-3 * end)
    return (numpy.interp(r + d, s, integral) - numpy.interp(abs(r - d), s, integral)) / (2 * r * d)


def overlap(a, b):
    """The convolution of two filters, as a function of distance. One may be None."""
    if a is None or b is None:
        return lambda s: profile(a or b, s)
    u = (numpy.arange(1000) + 0.5) / 1000 * reach(a)
    s = numpy.linspace(0, reach(a) + reach(b), 1001)
    shells = on_shell(lambda x: profile(b, x), reach(b), u, s[:, None])
    values = shells @ (4 * numpy.pi * u**2 * profile(a, u)) * reach(a) / 1000
    return lambda x: numpy.interp(x, s, values, right=0)


class Points:
    """A periodic catalog, whose pairs are counted out to `rmax`."""

    def __init__(self, position, box, rmax, weight=None, value=None):
        self.box, self.rmax = numpy.ones(3) * box, rmax
        self.position = numpy.asarray(position, "f8") % self.box
        w = numpy.ones(len(position)) if weight is None else weight
        self.mass = m = w if value is None else w * value
        self.volume = self.box.prod()
        # The weights of all distinct pairs and triplets, and the mean products of their values.
        self.pairs = w.sum() ** 2 - (w**2).sum()
        self.triplets = _distinct_triplets(w)
        self.mean1 = m.sum() / w.sum()
        self.mean2 = (m.sum() ** 2 - (m**2).sum()) / self.pairs
        self._counts = None

    def _grid(self, rmax):
        """The objects sorted into cells, for finding neighbors within `rmax`."""
        assert rmax <= self.box.min() / 2
        shape = numpy.maximum(1, (2 * self.box / rmax).astype(int))
        cell = (self.position / self.box * shape).astype(int) % shape
        key = numpy.ravel_multi_index(cell.T, shape)
        order = numpy.argsort(key)
        starts = numpy.searchsorted(key[order], numpy.arange(shape.prod() + 1))
        return self.position[order], self.mass[order], starts, shape, self.box, float(rmax)

    def counts(self):
        """Narrow bins of separation: their middles, and the weight of the ordered pairs in each."""
        if self._counts is None:
            self._counts = _pair_counts(self._grid(self.rmax), 60000)
        return (numpy.arange(60000) + 0.5) * self.rmax / 60000, self._counts

    def xi(self, window):
        """xi for a window(d) of unit integral that vanishes beyond rmax; also its Poisson error."""
        d, counts = self.counts()
        values = window(d) * self.volume / self.pairs
        return values @ counts - self.mean2, numpy.sqrt(2 * values**2 @ abs(counts))

    def xi_binned(self, edges):
        inner, outer = edges[:-1, None], edges[1:, None]
        volume = 4 / 3 * numpy.pi * (outer**3 - inner**3)
        return self.xi(lambda d: ((inner <= d) & (d < outer)) / volume)

    def xi_filtered(self, r, a, b):
        """xi at exactly r, between ends with the filters a and b."""
        both, end, r = overlap(a, b), reach(a) + reach(b), numpy.atleast_1d(r)
        assert r.max() + end <= self.rmax * (1 + 1e-9)
        return self.xi(lambda d: on_shell(both, end, r[:, None], d))[0]

    def three_point(self, r12, r13, theta, filters, lmax, jitters=1):
        """zeta(theta), zeta_H(theta) and the multipoles, from a sum over distinct triplets.

        Averaged over orientations, the triplet (i, j, k) adds to the multipole l the amount
        (2l + 1) U_l(d_ij) U_l(d_ik) P_l(cosine at i). A filter at the first vertex is integrated
        by moving each object at random, in `jitters` opposite pairs.
        """
        first, second, third = filters
        rmax = max(r12 + reach(second), r13 + reach(third))
        tables = [_multipoles(f, r, lmax, rmax) for f, r in ((second, r12), (third, r13))]
        shifts = [numpy.zeros_like(self.position)]
        if first is not None:
            random = numpy.random.default_rng(1)
            draws = [_draw(first, len(self.mass), random) for _ in range(jitters)]
            shifts = draws + [-x for x in draws]
        sums = numpy.mean([_triplet_sums(self._grid(rmax), x, *tables) for x in shifts], axis=0)

        def r23(mu):
            return numpy.sqrt(numpy.maximum(r12**2 + r13**2 - 2 * r12 * r13 * mu, 0))

        ell = numpy.arange(lmax + 1)
        poles = (2 * ell + 1) * sums[:-2] * self.volume**2 / self.triplets
        nodes, weights = leggauss(3 * lmax + 20)
        xi23 = self.xi_filtered(r23(nodes), second, third)
        poles -= self.mean1 * (ell + 0.5) * ((weights * xi23) @ legvander(nodes, lmax))
        pair_means = sums[-2:].sum() * self.volume / self.pairs + self.mean2
        poles[0] += 2 * self.mean1**3 - self.mean1 * pair_means

        xi12, xi13 = self.xi_filtered(r12, first, second), self.xi_filtered(r13, first, third)
        xi23 = self.xi_filtered(r23(numpy.cos(theta)), second, third)
        return legval(numpy.cos(theta), poles), xi12 * xi13 + (xi12 + xi13) * xi23, poles


def _multipoles(filter, r, lmax, rmax):
    """U_l(d): half the integral of W(|d - r|) P_l(mu) over mu, as an array [d, l]."""
    d = (numpy.arange(TABLE)[:, None] + 0.5) * rmax / TABLE
    lowest = ((r**2 + d**2 - reach(filter) ** 2) / (2 * r * d)).clip(-1, 1)
    nodes, weights = leggauss(lmax + 30)
    mu = lowest + (1 - lowest) * (nodes + 1) / 2
    W = profile(filter, numpy.sqrt(abs(r**2 + d**2 - 2 * r * d * mu)))
    return numpy.einsum("dq,dql->dl", W * weights * (1 - lowest) / 4, legvander(mu, lmax))


def zeta_of_blobs(centers, box, sigma, r12, r13, theta):
    """zeta of a smooth field of equal Gaussians, from its modes and a rule of rotations."""
    n = int(2 * box / sigma)
    k = 2 * numpy.pi * numpy.fft.fftfreq(n, box / n)
    waves = numpy.exp(-1j * centers.T[..., None] * k - (k * sigma) ** 2 / 2)
    modes = numpy.einsum("pi,pj,pk->ijk", *waves)[..., : n // 2 + 1] / len(centers)
    modes[0, 0, 0] = 0

    def field(x):
        a, b, c = numpy.exp(1j * x[:, None] * k)
        shifted = modes * (a[:, None] * b)[..., None] * c[: n // 2 + 1]
        return irfftn(shifted, (n, n, n), norm="forward")

    zeta, first = numpy.zeros(len(theta)), field(numpy.zeros(3))
    directions, weights = lebedev_rule(7)
    for along, weight in zip(directions.T, weights / (4 * numpy.pi), strict=True):
        u = numpy.cross(along, [0.3, 0.5, 0.7])
        u /= numpy.linalg.norm(u)
        pair = first * field(r12 * along)
        for turn in numpy.arange(4) * numpy.pi / 2:
            across = numpy.cos(turn) * u + numpy.sin(turn) * numpy.cross(along, u)
            ends = r13 * (
                numpy.outer(numpy.cos(theta), along) + numpy.outer(numpy.sin(theta), across)
            )
            zeta += [weight / 4 * (pair * field(end)).mean() for end in ends]
    return zeta


def _distinct_triplets(w):
    return w.sum() ** 3 - 3 * w.sum() * (w**2).sum() + 2 * (w**3).sum()


def _draw(filter, count, random):
    x = random.normal(size=(count, 3))
    if filter[0] == "tophat":
        x *= numpy.cbrt(random.random((count, 1))) / numpy.linalg.norm(x, axis=1, keepdims=True)
    return filter[1] * x


@numba.njit(cache=True, fastmath=True)
def _neighbors(grid, center, skip, out):
    """Fill `out` with (dx, dy, dz, distance, mass) of all but object `skip`; return how many."""
    position, mass, starts, shape, box, rmax = grid
    home = numpy.floor(center / box * shape).astype(numpy.int64) - 2
    count = 0
    for a in range(min(5, shape[0])):
        for b in range(min(5, shape[1])):
            for c in range(min(5, shape[2])):
                row = (home[0] + a) % shape[0] * shape[1] + (home[1] + b) % shape[1]
                key = row * shape[2] + (home[2] + c) % shape[2]
                for j in range(starts[key], starts[key + 1]):
                    square = 0.0
                    for axis in range(3):
                        dx = position[j, axis] - center[axis]
                        out[count, axis] = dx - box[axis] * numpy.rint(dx / box[axis])
                        square += out[count, axis] ** 2
                    if square < rmax * rmax and j != skip:
                        out[count, 3], out[count, 4] = numpy.sqrt(square), mass[j]
                        count += 1
    return count


@numba.njit(cache=True, parallel=True)
def _pair_counts(grid, bins):
    position, mass, _, _, _, rmax = grid
    counts = numpy.zeros((THREADS, bins))
    for share in numba.prange(THREADS):
        near = numpy.empty((len(mass) + 1, 5))
        for i in range(share, len(mass), THREADS):
            for j in range(_neighbors(grid, position[i], i, near)):
                counts[share, min(int(near[j, 3] / rmax * bins), bins - 1)] += mass[i] * near[j, 4]
    return counts.sum(axis=0)


@numba.njit(cache=True, fastmath=True)
def _around(grid, center, i, U2, U3, near, sums):
    """Add object i's triplets to sums[:-2], and its pairs with each sphere to sums[-2:]."""
    mass, rmax, poles = grid[1], grid[5], U2.shape[1]
    found = near[: _neighbors(grid, center, i, near)]
    rows = numpy.minimum((found[:, 3] / rmax * TABLE).astype(numpy.int64), TABLE - 1)
    third = numpy.flatnonzero(U3[:, 0][rows] > 0)
    n = len(third)
    unit, weight = numpy.empty((3, n)), numpy.empty((poles, n))
    for k in range(n):
        for axis in range(3):
            unit[axis, k] = found[third[k], axis] / max(found[third[k], 3], 1e-300)
        for ell in range(poles):
            weight[ell, k] = found[third[k], 4] * U3[rows[third[k]], ell]
    sums[-1] += mass[i] * weight[0].sum()
    mu, now, before = numpy.empty(n), numpy.empty(n), numpy.empty(n)
    for j in range(len(found)):
        if U2[rows[j], 0] <= 0:
            continue
        both, d = mass[i] * found[j, 4], max(found[j, 3], 1e-300)
        sums[-2] += both * U2[rows[j], 0]
        for k in range(n):
            mu[k] = found[j, 0] * unit[0, k] + found[j, 1] * unit[1, k] + found[j, 2] * unit[2, k]
            mu[k] /= d
            now[k], before[k] = (0.0 if third[k] == j else 1.0), 0.0
        for ell in range(poles):
            total, up, down = 0.0, (2 * ell + 1) / (ell + 1), ell / (ell + 1)
            for k in range(n):
                total += weight[ell, k] * now[k]
                now[k], before[k] = up * mu[k] * now[k] - down * before[k], now[k]
            sums[ell] += both * U2[rows[j], ell] * total


@numba.njit(cache=True, parallel=True)
def _triplet_sums(grid, shifts, U2, U3):
    position = grid[0]
    sums = numpy.zeros((THREADS, U2.shape[1] + 2))
    for share in numba.prange(THREADS):
        near = numpy.empty((len(position) + 1, 5))
        for i in range(share, len(position), THREADS):
            _around(grid, position[i] + shifts[i], i, U2, U3, near, sums[share])
    return sums.sum(axis=0)
