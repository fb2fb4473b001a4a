"""A mesh of spherical shells about the observer, which suits any line of sight in a survey.

A pair's separation and line of sight depend only on the distances r1 and r2 of its objects and on
the angle between them. So the objects are projected onto scaling functions in r, and onto spherical
harmonics in each shell a:

    a_lm(a) = sum over i of w_i phi(r_i / h - a) Y_lm*(direction of i)

The weight of the pairs between two shells, in a unit solid angle, is then the sum over l and m of
a_lm(a) a_lm*(b) P_l(cos theta). That holds at any angle, and on the whole sky.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import ducc0
import numpy
from numpy.polynomial.legendre import legvander

from .._parallel import collectively, each_plane, summed, threaded
from ..kernels._shell_pairs import add_shell
from ..windows._base import Array, Ints
from ._basis import NODES, Basis

TAPER = 0.62  # the share of the Nyquist wavenumber at which 1 / e of a mode is kept
ACCURACY = {"f4": 2e-5, "f8": 1e-9}  # of the transforms of scattered points
MARGIN = 2.5  # cells by which a table of the pairs reaches beyond the bins


def taper(x: Array) -> Array:
    """The share of a mode that is kept, at x times the Nyquist wavenumber."""
    return numpy.exp(-((x / TAPER) ** 4)) * (x < 1)


class Harmonics(NamedTuple):
    """Some objects on a `Band`. The ranks take the values of l in turn."""

    #: The number of the innermost shell, whose radius is so many times the band's `spacing`.
    first: int
    lmax: int
    #: [shell, l and m]: this rank's l in order, each with m from 0 to l. m = 0 is over sqrt(2).
    modes: Any
    #: [shell, d]: the sum of w^2 phi phi, for objects that pair with themselves d shells further.
    self_pairs: Array


class Table(NamedTuple):
    """The density of pairs [rp, pi], from rp = 0 and symmetrically about pi = 0, and its steps."""

    density: Array
    steps: tuple[float, float]


class Band(NamedTuple):
    """Shells `spacing` apart, with the angles that a `cell` resolves and a `coarser` does not."""

    spacing: float
    cell: float
    coarser: float = 0.0

    def lmax(self, r: Any) -> Any:
        """The highest multipole of shells at the distances r."""
        return numpy.ceil(math.pi * numpy.maximum(r, self.cell) / self.cell).astype("i8")

    def share(self, k: Array) -> Array:
        """The share of the modes of the wavenumber k = (l + 1/2) / r that belongs to this band."""
        below = taper(k * self.coarser / math.pi) if self.coarser else 0
        return taper(k * self.cell / math.pi) - below


@dataclass(frozen=True, eq=False)
class ShellMesh:
    """Projects objects onto a `Band`, and correlates them there. All methods are collective."""

    comm: Any
    threads: int
    basis: Basis
    dtype: str
    band: Band

    def project(self, rows: Array) -> Harmonics | None:
        """The harmonics of rows (r, theta, phi, weight) in order of r; None if no rank has any."""
        comm, support, cells = self.comm, self.basis.support, self._places(rows)[0]
        first = comm.allreduce(int(cells[0]) if len(rows) else math.inf, op=min)
        if first == math.inf:
            return None
        shells = numpy.arange(first, comm.allreduce(int(cells.max(initial=0)), op=max) + support)
        degrees = self.band.lmax(shells * self.band.spacing)

        # Each rank transforms a run of shells, with an equal share of the work.
        work = numpy.append(0, numpy.cumsum(degrees**2))
        cuts = numpy.searchsorted(work, numpy.linspace(0, work[-1], comm.size + 1))
        if comm.size > 1:
            starts, stops = (
                numpy.searchsorted(cells, first + x) for x in (cuts - support + 1, cuts)
            )
            parts = [rows[a:b] for a, b in zip(starts[:-1], stops[1:], strict=True)]
            rows = numpy.concatenate(comm.alltoall(parts))
            rows = rows[rows[:, 0].argsort()]
        mine, lmax = slice(*cuts[comm.rank : comm.rank + 2]), int(degrees[-1])
        with collectively(comm):
            modes, own = self._transform(rows, shells[mine], degrees[mine], lmax)
        if comm.size > 1:
            sizes = [
                (numpy.arange(rank, lmax + 1, comm.size) + 1).sum() for rank in range(comm.size)
            ]
            modes = numpy.concatenate(
                comm.alltoall(numpy.split(modes, numpy.cumsum(sizes)[:-1], 1))
            )
        return Harmonics(first, lmax, modes, numpy.concatenate(comm.allgather(own)))

    def _places(self, rows: Array) -> tuple[Ints, Ints]:
        """The first shell that each object touches, and its row in the table of the basis."""
        u = rows[:, 0] / self.band.spacing + self.basis.shift
        cells = numpy.floor(u)
        return cells.astype("i4"), numpy.rint((u - cells) * NODES).astype("i4")

    def _transform(self, rows: Array, shells: Ints, degrees: Ints, lmax: int) -> tuple[Any, Array]:
        """The `modes` of some shells, with one rank's l after another's; and the `self_pairs`."""
        table, support, (cells, nodes) = self.basis.table, self.basis.support, self._places(rows)
        ell, m = numpy.tril_indices(lmax + 1)
        start = numpy.arange(lmax + 1) * (2 * lmax + 1 - numpy.arange(lmax + 1)) // 2
        order = (start[m] + ell)[numpy.argsort(ell % self.comm.size, kind="stable")]
        modes = numpy.zeros((len(shells), len(order)), numpy.result_type(self.dtype, "c8"))
        own = numpy.zeros((len(shells), support))

        # Y_lm vanishes, faster than any power, where m exceeds l sin(theta).
        sine = math.sin(min(rows[:, 1].max(initial=0), math.pi / 2))
        orders = numpy.minimum(degrees * sine + 6 * numpy.cbrt(degrees) + 4, degrees).astype("i8")

        def transform(n: int) -> None:
            ends = numpy.searchsorted(
                cells, numpy.arange(-support, 1, dtype="i4") + int(shells[n]) + 1
            )
            if ends[0] == ends[-1]:
                return
            weights = []
            for tap, a, b in zip(range(support)[::-1], ends[:-1], ends[1:], strict=True):
                taps = table[nodes[a:b], tap:] * rows[a:b, 3:]
                own[n, : support - tap] += taps[:, 0] @ taps
                weights.append(taps[:, 0])
            alm = numpy.zeros((1, len(order)), modes.dtype)
            ducc0.sht.adjoint_synthesis_general(
                map=numpy.concatenate(weights, dtype=self.dtype)[None],
                loc=numpy.ascontiguousarray(rows[ends[0] : ends[-1], 1:3]),
                spin=0,
                lmax=int(degrees[n]),
                mstart=start[: orders[n] + 1].astype(numpy.uintp),
                epsilon=ACCURACY[self.dtype],
                alm=alm,
            )
            alm[0, : lmax + 1] /= math.sqrt(2)
            alm[0].take(order, out=modes[n])

        list(threaded(transform, range(len(shells)), self.threads))
        return modes, own

    def pairs(
        self,
        a: Harmonics,
        b: Harmonics,
        shared: bool,
        share: float,
        sides: tuple[float, float],
        reach: float,
    ) -> Table:
        """The density of the pairs from `a` to `b`, out to some `sides` (rp, pi) and to `reach`.

        With `shared`, the objects of `a` are among those of `b`, and do not pair with themselves.
        The line of sight points at the `share` of the way from the first object to the second.
        """
        band, margin = self.band, MARGIN * max(self.band.spacing, self.band.cell)
        radii, reach = (a.first + numpy.arange(len(a.modes))) * band.spacing, reach + margin
        # The chord on the first shell is longest if the second object is the closer one.
        closest = numpy.maximum(radii - reach, b.first * band.spacing)
        chords = numpy.minimum(
            2 * radii, min(sides[0] + margin, reach) * numpy.maximum(radii / closest, 1)
        )
        count = math.ceil(3 * chords.max() / band.cell)
        steps = chords / count
        mu = 1 - (numpy.outer(steps / radii, numpy.arange(-1, count + 3))) ** 2 / 2
        with collectively(self.comm):
            ells, power = self._power(a, b, shared, math.ceil(reach / band.spacing) + 2)
            w = power @ legvander(mu.clip(-1), min(a.lmax, b.lmax))[..., ells].swapaxes(1, 2)
        w = summed(self.comm, w) / band.spacing

        step_rp, step_pi = band.cell / 3, min(band.spacing / 2, band.cell)
        rp = step_rp * numpy.arange((sides[0] + MARGIN * band.cell) // step_rp + 1)
        last = (sides[1] + margin) // step_pi
        pi = step_pi * numpy.arange(-last, last + 1)

        def add(thread: int) -> Array:
            density = numpy.zeros((len(rp), len(pi)))
            for n in range(thread, len(radii), self.threads):
                add_shell(w[n], radii[n], band.spacing, steps[n], share, rp, pi, density)
            return density

        parts = list(threaded(add, range(self.threads), self.threads))
        return Table(numpy.sum(parts, axis=0), (step_rp, step_pi))

    def _power(self, a: Harmonics, b: Harmonics, shared: bool, lags: int) -> tuple[Ints, Array]:
        """This rank's l, and the tapered sum over m of a_lm b_lm* as [shell of a, lag, l]."""
        ells = numpy.arange(self.comm.rank, min(a.lmax, b.lmax) + 1, self.comm.size)
        ours, lag = numpy.arange(len(a.modes))[:, None], numpy.arange(-lags, lags + 1)
        theirs = a.first - b.first + ours + lag
        present = (theirs >= 0) & (theirs < len(b.modes))
        theirs, power = theirs * present, numpy.empty((len(ells), *theirs.shape))
        x, y, ends = a.modes.view(self.dtype), b.modes.view(self.dtype), 2 * (ells + 1).cumsum()

        def multiply(n: int) -> None:
            modes = slice(ends[n] - 2 * ells[n] - 2, ends[n])
            power[n] = 2 * (x[:, modes] @ y[:, modes].T)[ours, theirs]

        each_plane(multiply, len(ells), self.threads)
        for d, own in enumerate(a.self_pairs.T if shared else ()):
            terms = numpy.outer((2 * ells + 1) / (4 * math.pi), own[: len(own) - d])
            power[:, : len(own) - d, lags + d] -= terms
            power[:, d:, lags - d] -= terms * (d > 0)
        inner = (a.first + ours + lag.clip(None, 0)).clip(1)
        shells = numpy.arange(inner.min(), inner.max() + 1)
        kept = self.band.share(numpy.divide.outer(ells + 0.5, shells * self.band.spacing))
        power *= kept[:, inner - inner.min()] * present
        return ells, power.transpose(1, 2, 0)
