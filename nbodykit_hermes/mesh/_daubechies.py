"""The public face of a projected catalog."""

from __future__ import annotations

import copy
import logging
import math
import os
from typing import Any

import numpy
from nbodykit.base.mesh import MeshSource
from numpy.typing import ArrayLike

from .. import _checks
from .._memory import require_memory
from .._parallel import collectively, serial_blas
from ..windows._base import Array
from ..windows._filters import Filter, as_filter
from . import _intake
from ._basis import basis_of
from ._blocks import replacing_block
from ._columns import plain, require_catalog
from ._domain import Domain, Field, Ints
from ._enclosure import cells_for, enclosure
from ._fourier import Spectrum
from ._intake import Intake, box_of
from ._plausibility import check_box, check_ranks, require_mean_density
from ._pmesh import particle_mesh
from ._projection import evaluate, project
from ._radial import stencil_of

# The most cells a side that are chosen unasked: 0.5 GiB for each field in single precision.
LARGEST_AUTOMATIC = 512


class DaubechiesMesh(MeshSource):
    """A catalog projected onto Daubechies scaling functions, as an nbodykit ``MeshSource``.

    Cell l holds sum_i w_i v_i phi(x_i / h - l), over the mean weight in a cell: 1 + delta, if all
    values v are 1. The constructor projects, collectively on the source's ``comm``.

    Parameters
    ----------
    source : CatalogSource
        Positions outside the box are wrapped into it.
    Nmesh, BoxSize : number or three numbers
        By default, those in ``source.attrs``. With no `Nmesh` there, a cell is about half the mean
        distance between objects.
    wavelet : str
        ``"db1"`` to ``"db10"``, as PyWavelets names them. ``"db2"`` has four taps.
    dtype : str
        ``"f4"`` or ``"f8"``.
    position, weight, value, selection : str
        Names of columns, with the meanings that they have in ``to_mesh``. `value` may be None.
    padding : float
        For a survey: find a box in which no pair up to this separation wraps. One number for
        `Nmesh` then counts cubic cells along the longest side.
    show_progress : bool
        Draw a progress bar on rank 0.
    """

    logger = logging.getLogger("DaubechiesMesh")

    def __init__(
        self,
        source: Any,
        Nmesh: ArrayLike | None = None,
        BoxSize: ArrayLike | None = None,
        *,
        wavelet: str = "db2",
        dtype: Any = "f4",
        position: str = "Position",
        weight: str = "Weight",
        value: str | None = "Value",
        selection: str = "Selection",
        padding: float | None = None,
        show_progress: bool = False,
    ) -> None:
        require_catalog(source)
        basis, dtype = basis_of(wavelet), precision(dtype)
        names = {"position": position, "weight": weight, "value": value, "selection": selection}
        intake = Intake(source, names, snapshot=True)
        if padding is None:
            if BoxSize is None and source.attrs.get("BoxSize") is None:
                raise ValueError(
                    "for a survey, pass padding=, and then periodic=False to the algorithms. The "
                    "catalog has no attrs['BoxSize']; only if it is a periodic box, pass BoxSize="
                )
            box = box_of(source, BoxSize)
            cells = mesh_size(source, Nmesh, box)
        elif BoxSize is not None or Nmesh is None:
            raise ValueError("padding finds the box, so it needs Nmesh and takes no BoxSize")
        else:
            reach = _checks.positive("padding", padding)
            cells, box = enclosure(numpy.ptp(intake.bounds, axis=0), reach, Nmesh, basis)
        settings = {"Nmesh": cells, "BoxSize": box, "wavelet": wavelet, "dtype": dtype}
        _checks.same_on_ranks(source.comm, settings)
        require_fields(source.comm, cells, dtype, 1)
        self._project(source, intake, settings, show_progress)
        self._padded = padding is not None
        check_box("the catalog", intake, box, filled=not self._padded)

    def _project(self, source: Any, intake: Intake, settings: dict[str, Any], show: bool) -> None:
        cells, box, wavelet = settings["Nmesh"], settings["BoxSize"], settings["wavelet"]
        _shared = particle_mesh(source.comm, cells, box, settings["dtype"])
        super().__init__(source.comm, cells, box, settings["dtype"])
        self._projection = project(intake, Domain(self.pm), basis_of(wavelet), show_progress=show)
        self._padded = False
        self._filters: tuple[Filter, ...] = ()
        self._field: Field | None = self._projection.field

        totals = self._projection.totals
        require_mean_density(intake.names["weight"], totals.w2)
        check_ranks("the catalog", intake)
        settings = {**self.attrs, **intake.names, "wavelet": wavelet, "dtype": self.dtype}
        self.attrs.update({**source.attrs, **settings})
        self.attrs.update(
            N=totals.N,
            W=totals.W,
            W2=totals.w2 * totals.W**2,
            shotnoise=float(box.prod()) * totals.w2,
            num_per_cell=totals.W / float(cells.prod()),
        )

    def __repr__(self) -> str:
        filters = "".join(f".filtered({each})" for each in self._filters)
        return f"DaubechiesMesh({self.attrs['wavelet']}, Nmesh={self.pm.Nmesh.tolist()}){filters}"

    def filtered(self, filter: Any) -> DaubechiesMesh:
        """The mesh of this field convolved with a `TopHat` or `Gaussian`, computed when needed."""
        filter = as_filter(filter)
        side = self.pm.BoxSize.min()
        if filter.reach > side:
            raise ValueError(
                f"{filter} reaches to {filter.reach:g}, beyond the box's side of {side:g}; "
                "use a smaller filter, in the units of BoxSize"
            )
        mesh = copy.copy(self)
        mesh._attrs, mesh._actions = dict(self.attrs), list(self.actions)
        mesh._filters, mesh._field = (*self._filters, filter), None
        return mesh

    def readout(self, positions: Any) -> Array:
        """The continuous field, sum_l coefficient_l phi(x / h - l), at `positions`.

        Collective. Each rank passes its own array or catalog column of shape (n, 3), with any n and
        anywhere in the box, and gets its n values.
        """
        domain, chunk = self._projection.domain, _intake.CHUNK
        with collectively(self.comm):
            if not hasattr(positions, "shape"):
                positions = numpy.array(positions, "f8") if len(positions) else numpy.empty((0, 3))
            if positions.shape[1:] != (3,):
                raise ValueError(f"positions must have shape (n, 3), not {positions.shape}")
        field, values = self._coefficients(), numpy.empty(len(positions))
        for start in range(0, self.comm.allreduce(len(positions), op=max), chunk):
            with collectively(self.comm):
                part = plain(positions[start : start + chunk])
                if not numpy.isfinite(part).all():
                    raise ValueError("positions holds NaN or infinite values; leave those rows out")
            values[start : start + chunk] = evaluate(field, part, domain, self._projection.basis)
        return values

    def to_real_field(self, out: Any = None, normalize: bool = True) -> Any:
        """A copy of the coefficients, as a pmesh ``RealField``. Unnormalized is weight per cell."""
        real = self.pm.create("real") if out is None else out
        # A rank with no cells has the shape (0, 0, 0) here, and one such as (4, 0, 4) in pmesh.
        real.value[...] = self._coefficients().reshape(real.value.shape)
        if not normalize:
            real.value[...] *= self.attrs["num_per_cell"]
        real.attrs = {key: self.attrs[key] for key in ("N", "W", "W2", "shotnoise", "num_per_cell")}
        return real

    def save(self, output: Any, dataset: str = "Field", mode: str = "real") -> None:
        """Write a BigFile, as any ``MeshSource`` does. A failure leaves an older field whole."""
        with replacing_block(self.comm, output, dataset) as block:
            super().save(os.fspath(output), block, mode)

    def _coefficients(self) -> Field:
        if self._field is None:
            projection = self._projection
            domain = projection.domain
            require_fields(self.comm, domain.Nmesh, self.dtype, 2)
            with serial_blas():
                stencils = [stencil_of(each, domain, projection.basis) for each in self._filters]
                self._field = Spectrum(projection.field, domain).convolved(stencils)
            self._field += projection.totals.m1
        return self._field


def mesh_of(
    source: Any, intake: Intake, settings: dict[str, Any], show_progress: bool = False
) -> DaubechiesMesh:
    """The mesh of an algorithm, which has checked the Nmesh, BoxSize, wavelet and dtype itself."""
    mesh = object.__new__(DaubechiesMesh)
    mesh._project(source, intake, settings, show_progress)
    return mesh


def require_fields(
    comm: Any, Nmesh: Ints, dtype: str, fields: float, own: float = 0, setting: str = ""
) -> None:
    """Refuse so many more fields, and `own` bytes a rank for a `setting`, if they cannot fit."""
    shared = fields * math.prod(Nmesh.tolist()) * numpy.dtype(dtype).itemsize
    if own > shared / comm.size:
        what, cure = f"{setting} with these triangles", "lower it, or measure fewer at a time"
    else:
        what = f"Nmesh={Nmesh.tolist()}"
        cure = "lower Nmesh, which counts the cells along one side, or use more nodes"
        cure += ", or dtype='f4'" * (dtype == "f8")
    require_memory(comm, shared, own, what, cure)


def precision(dtype: Any) -> str:
    """``"f4"`` or ``"f8"``, from any of numpy's names for them."""
    try:
        name = numpy.dtype(dtype).str[1:] if dtype is not None else None
    except TypeError:
        name = None
    if name not in ("f4", "f8"):
        raise ValueError(f"dtype must be 'f4' or 'f8', not {dtype!r}")
    return name


def mesh_size(source: Any, Nmesh: Any, box: Array, cell: float | None = None) -> Ints:
    """`Nmesh`, or else the source's, or else one with cells of about `cell`."""
    if Nmesh is None:
        Nmesh = source.attrs.get("Nmesh")
    if Nmesh is None:
        if cell is None:
            cell = float(numpy.cbrt(box.prod() / max(source.csize, 1))) / 2
        Nmesh = cells_for(box, min(max(cell, box.max() / LARGEST_AUTOMATIC), box.max() / 32))
        if source.comm.rank == 0:
            DaubechiesMesh.logger.info("no Nmesh was given; using Nmesh=%s", Nmesh.tolist())
    cells = _checks.triple("Nmesh", Nmesh)
    if (cells % 1).any() or cells.min() < 2 or cells.max() >= 2**31:
        raise ValueError(
            f"Nmesh must be whole numbers of at least 2, and under 2^31, not {Nmesh!r}"
        )
    return cells.astype("i8")
