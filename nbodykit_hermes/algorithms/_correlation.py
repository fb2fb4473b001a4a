"""The two-point correlation function."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import ArrayLike

from .. import _checks
from .._parallel import progress_bar, serial_blas
from .._tables import table_like, table_over
from ..mesh._basis import basis_of
from ..mesh._daubechies import DaubechiesMesh
from ..mesh._fourier import Spectrum
from ..mesh._response import measured_power
from ..theory._correlation import in_box, in_window, power_for
from ..theory._sampling import PowerFunction
from ..windows._base import Array, Window, describe, rebuild, require_window
from ..windows._filters import Filter, as_filters, joint_blur, joint_reach
from ..windows._radial import Shell
from ._pairs import normalized, without_self_pairs
from ._resolution import longest_cell, unresolved, warn_unresolved
from ._result import Result
from ._source import Source, mesh_attrs

# The tails of smooth windows and filters may wrap around the box, up to this many sides.
LONGEST_REACH = 1.5


class FilteredCorrelation(Result):
    """The correlation function of a periodic box, with each bin a convolution.

    xi_W is the integral of W(x) xi(x) d^3x over distinct pairs. The constructor measures it,
    collectively on the source's ``comm``.

    Parameters
    ----------
    first : CatalogSource or DaubechiesMesh
    mode : str
        ``"1d"``.
    Nmesh, BoxSize : number or three numbers
        By default, those in the source's ``attrs``. With no `Nmesh` there, one is chosen to resolve
        the bins.
    dr, rmin, rmax : float
        Bins as in ``FFTCorr``, with edges ``arange(rmin, rmax, dr)``. By default they are one cell
        wide and reach half the box.
    edges : array_like
        Or the edges of the bins.
    window : ThinShell, Shell, Sphere, GaussianShell, SmoothedShell or RadialWindow
        Or the bins as a window.
    filter : TopHat, Gaussian, or a pair of them
        Smooths both ends of each pair of objects. In a pair of filters, either may be None.
    show_progress : bool
        Draw progress bars on rank 0.
    **mesh_options
        The keyword arguments of `DaubechiesMesh`.

    Attributes
    ----------
    corr : BinnedStatistic
        Columns ``r`` and ``corr``; for sharp bins also ``modes``, their volume in cells.

    Warns
    -----
    ResolutionWarning
        If a bin lies within three cells and is smoothed over less than one.
    """

    logger = logging.getLogger("FilteredCorrelation")
    corr: BinnedStatistic
    _tables = ("corr",)
    _shapes = ("window", "filters")
    _statistic = ("mode", "window", "filter", "mesh_filters")

    def __init__(
        self,
        first: Any,
        mode: str = "1d",
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        *,
        dr: float | None = None,
        rmin: float = 0.0,
        rmax: float | None = None,
        edges: ArrayLike | None = None,
        window: Window | None = None,
        filter: Any = None,
        show_progress: bool = False,
        **mesh_options: Any,
    ) -> None:
        _checks.choice("mode", mode, ["1d"])
        source = Source(first, Nmesh, BoxSize, mesh_options)
        filters = as_filters(filter, 2)
        spacing: dict[str, Any] = {"dr": dr, "rmin": _checks.number("rmin", rmin), "rmax": rmax}
        if window is None and edges is None:
            spacing = _complete_spacing(source, **spacing)
            window = _shells_between(
                numpy.arange(*(spacing[key] for key in ("rmin", "rmax", "dr")))
            )
        elif dr is not None or rmin or rmax is not None or not (window is None or edges is None):
            raise ValueError("give the bins in one way: as window, as edges, or by dr, rmin, rmax")
        elif window is None:
            window = _shells_between(edges)
        require_window(window)
        _check_scales(window, (*filters, *source.filters * 2), source, spacing["dr"], rmax)

        self.comm = source.comm
        self.attrs = {
            "mode": mode,
            **spacing,
            "window": describe(window),
            "filter": [each and describe(each) for each in filters],
        }
        mesh = source.mesh(show_progress)
        self.attrs.update(mesh_attrs(mesh))
        self._run(mesh, show_progress)

    @property
    def window(self) -> Window:
        """The bins."""
        return rebuild(self.attrs["window"])

    @property
    def filters(self) -> tuple[Filter | None, ...]:
        """The filter, or None, at each end of a pair."""
        return tuple(each and rebuild(each) for each in self.attrs["filter"])

    def predict(
        self, power: PowerFunction, b1: float = 1, *, mesh: bool = True, box: bool = False
    ) -> BinnedStatistic:
        """The mean of this measurement for a field of spectrum b1^2 P(k), shaped like ``corr``.

        It carries the same window and filters and, unless `mesh` is False, the mesh's response.
        With `box`, the field has only the modes of the periodic box, as in a simulation.
        """
        b1, attrs, window = _checks.number("b1", b1), self.attrs, self.window
        mesh, box = _checks.flag("mesh", mesh), _checks.flag("box", box)
        filters = (*self.filters, *map(rebuild, attrs["mesh_filters"] * 2))
        cell = attrs["BoxSize"] / attrs["Nmesh"]
        table = power_for(power, window, filters, cell.max() if mesh else 0.0)
        if mesh:
            with serial_blas():
                table = measured_power(table, cell, basis_of(attrs["wavelet"]))
        bins = table, window, filters
        columns = {name: self.corr[name] for name in self.corr.variables}
        columns["corr"] = b1**2 * (in_box(*bins, attrs["BoxSize"]) if box else in_window(*bins))
        return table_like(self.corr, columns, {**attrs, "b1": b1, "mesh": mesh, "box": box})

    def _run(self, mesh: DaubechiesMesh, show_progress: bool) -> None:
        projection, window = mesh._projection, self.window
        filters = (*self.filters, *mesh._filters * 2)
        reach = window.reach.max() + joint_reach(filters)

        with serial_blas(), progress_bar(self.comm, show_progress, "correlating", 3) as bar:
            spectrum = Spectrum(projection.field, projection.domain)
            bar.update()
            lags = spectrum.correlation(last=True)
            bar.update()
            xi = normalized(without_self_pairs(lags, projection, reach), projection.totals)
            columns = {"r": window.r, "corr": xi.average(window, filters)}
            bar.update()

        edges = None
        if window._bounds:
            inner, outer = window._bounds
            columns["modes"] = (
                4 * math.pi / 3 * (outer**3 - inner**3) / projection.domain.cell.prod()
            )
            if numpy.array_equal(inner[1:], outer[:-1]):
                edges = [numpy.append(inner, outer[-1])]
        coords = window.r if edges is None else (inner + outer) / 2
        self.corr = table_over({"r": coords}, columns, self.attrs, edges)
        if self.comm.rank == 0:
            self.logger.info("measured xi of %d objects in %d bins", self.attrs["N"], len(window))


def _complete_spacing(source: Source, dr: Any, rmin: Any, rmax: Any) -> dict[str, Any]:
    """dr, rmin and rmax, with FFTCorr's defaults."""
    side = source.BoxSize.min()
    dr = float(side / source.Nmesh().max()) if dr is None else _checks.positive("dr", dr)
    rmax = float(side + dr) / 2 if rmax is None else _checks.positive("rmax", rmax)
    if not 0 <= rmin < rmax - dr:
        raise ValueError(
            f"rmin={rmin:g}, rmax={rmax:g} and dr={dr:g} make no bin: the edges are "
            "arange(rmin, rmax, dr), which leaves rmax out, and rmin must not be negative"
        )
    return {"dr": dr, "rmin": rmin, "rmax": rmax}


def _shells_between(edges: Any) -> Shell:
    edges = _checks.lengths("edges", edges)
    if len(edges) < 2 or (numpy.diff(edges) <= 0).any():
        raise ValueError(f"edges must be two or more increasing numbers, not {edges}")
    return Shell(edges[:-1], edges[1:])


def _check_scales(
    window: Window, filters: tuple[Filter | None, ...], source: Source, dr: Any, rmax: Any
) -> None:
    """Refuse bins too large for the box, settle the mesh, and warn of bins too small for it."""
    box = source.BoxSize
    radius: Array = window._bounds[1] if window._bounds else window._radius
    # FFTCorr's own last edge may lie up to half a bin beyond half the box.
    limit = (box.min() + (dr if dr and rmax is None else 0)) / 2
    if radius.max() > limit * (1 + 1e-9):
        raise ValueError(
            f"the bins extend to {radius.max():g}, but pairs wrap around a periodic box beyond "
            f"half its shortest side, {box.min() / 2:g}; shorten the bins, or check BoxSize"
        )
    reach = window.reach.max() + joint_reach(filters)
    if reach > LONGEST_REACH * box.min():
        raise ValueError(
            f"the window and filters reach to {reach:g}, too far for a periodic box of side "
            f"{box.min():g}; make them narrower, or check BoxSize"
        )

    needed = longest_cell(window._radius, numpy.hypot(window._blur, joint_blur(filters)))
    widths = window._bounds[1] - window._bounds[0] if window._bounds else numpy.zeros(1)
    Nmesh = source.Nmesh(min(needed.min(), widths[widths > 0].min(initial=math.inf) / 2))
    bad = unresolved(needed, box, Nmesh)
    if bad.any():
        what = f"{bad.sum()} of the {len(window)} bins, up to r = {window.r[bad].max():.3g}"
        warn_unresolved(what, needed.min(), box, Nmesh, "leave out those bins")
