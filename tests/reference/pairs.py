"""Two-point estimators as literal sums over a list of pairs, which scipy finds."""

import numpy
from numpy.polynomial.legendre import legvander
from scipy.spatial import cKDTree


class Pairs:
    """The ordered pairs from `a` to `b` within rmax, less those at zero separation.

    Weights are divided by those of all pairs. With los=None, mu is measured from the direction of
    the first object, and with "midpoint" from that of the pair's midpoint.
    """

    def __init__(self, a, b, rmax, box=None, los=(0, 0, 1), weights=(None, None), values=(1, 1)):
        trees = (cKDTree(x if box is None else x % box, boxsize=box) for x in (a, b))
        found = cKDTree.sparse_distance_matrix(*trees, rmax, output_type="ndarray")
        found = found[found["v"] > 0]
        self.i, j, self.s = found["i"], found["j"], found["v"]
        d = b[j] - a[self.i]
        if box is not None:
            d -= box * numpy.rint(d / box)
        sight = los
        if los is None or isinstance(los, str):
            sight = a[self.i] + (0 if los is None else d / 2)
            sight = sight / numpy.linalg.norm(sight, axis=1, keepdims=True).clip(1e-300)
        self.pi = (d * sight).sum(axis=1)
        self.mu, self.rp = self.pi / self.s, numpy.sqrt(abs(self.s**2 - self.pi**2))
        u, v = (
            numpy.ones(len(x)) if w is None else w for x, w in zip((a, b), weights, strict=True)
        )
        m, n = u * values[0], v * values[1]
        same = a is b
        total = u.sum() * v.sum() - (u @ v if same else 0)
        self.weight = m[self.i] * n[j] / total
        self.mean = (m.sum() * n.sum() - (m @ n if same else 0)) / total
        self.copies = 2 if same else 1
        self.volume = None if box is None else numpy.prod(numpy.ones(3) * box)

    def counts(self, x, y, edges):
        """The weight in each bin, and its Poisson error."""
        sums = [numpy.histogram2d(x, y, edges, weights=self.weight**n)[0] for n in (1, 2)]
        return sums[0], numpy.sqrt(self.copies * sums[1])

    def moments(self, edges, lmax):
        """The sums of (2 l + 1) P_l, as [bin, l]."""
        terms = legvander(self.mu, lmax) * (2 * numpy.arange(lmax + 1) + 1) * self.weight[:, None]
        return numpy.array([numpy.histogram(self.s, edges, weights=t)[0] for t in terms.T]).T

    def wedges(self, edges, Nmu=1):
        """xi and its Poisson error in a periodic box, as [r, mu]."""
        share = 4 / 3 * numpy.pi * numpy.diff(edges**3)[:, None] / Nmu / self.volume
        mu = numpy.linspace(0, 1 + 1e-12, Nmu + 1)
        weight, error = self.counts(self.s, abs(self.mu), [edges, mu])
        return weight / share - self.mean, error / share

    def poles(self, edges, lmax):
        share = 4 / 3 * numpy.pi * numpy.diff(edges**3)[:, None] / self.volume
        ell = numpy.arange(lmax + 1)
        error = self.wedges(edges)[1] * numpy.sqrt(2 * ell + 1)
        return self.moments(edges, lmax) / share - self.mean * (ell == 0), error

    def cylinders(self, rp, pi):
        share = 2 * numpy.pi * numpy.outer(numpy.diff(rp**2), numpy.diff(pi)) / self.volume
        weight, error = self.counts(self.rp, abs(self.pi), [rp, pi])
        return weight / share - self.mean, error / share


def rms(x):
    return numpy.sqrt(numpy.mean(numpy.square(x)))


def amplitude(ours, expected):
    """The ratio of a mesh's values to exact ones over all bins, to show a scale that noise hides.

    The mesh's values are the weights, since the exact ones also hold noise finer than a cell.
    """
    return (ours * ours).sum() / (ours * expected).sum()
