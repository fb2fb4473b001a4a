"""`DaubechiesMesh`, the public class of a catalog that is projected onto scaling functions."""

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
from ..catalog import _catalog
from ..catalog._catalog import Catalog, box_of, catalog_attrs
from ..catalog._columns import plain, require_catalog
from ..catalog._plausibility import check_box, check_catalog
from ..windows._base import Array, Ints
from ..windows._filters import Filter, as_filter
from ._basis import basis_of
from ._blocks import replacing_block
from ._domain import Domain, Field
from ._fourier import FourierField
from ._geometry import choose_mesh
from ._pmesh import particle_mesh
from ._projection import evaluate, project
from ._radial import stencil_of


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
        catalog = Catalog(source, names, snapshot=True)
        if padding is None:
            if BoxSize is None and source.attrs.get("BoxSize") is None:
                raise ValueError(
                    "for a survey, pass padding=, and then periodic=False to the algorithms. The "
                    "catalog has no attrs['BoxSize']; only if it is a periodic box, pass BoxSize="
                )
            cells, box = choose_mesh(source, basis, Nmesh, box_of(source, BoxSize))
        elif BoxSize is not None or Nmesh is None:
            raise ValueError("padding finds the box, so it needs Nmesh and takes no BoxSize")
        else:
            reach, extent = _checks.positive("padding", padding), numpy.ptp(catalog.bounds, axis=0)
            cells, box = choose_mesh(source, basis, Nmesh, None, extent=extent, reach=reach)
        settings = {"Nmesh": cells, "BoxSize": box, "wavelet": wavelet, "dtype": dtype}
        _checks.same_on_ranks(source.comm, settings)
        require_fields(source.comm, cells, dtype, 1)
        _shared = particle_mesh(source.comm, cells, box, dtype)
        super().__init__(source.comm, cells, box, dtype)

        self._catalog, self._domain, self._basis = catalog, Domain(self.pm), basis
        self._projection = project(catalog, self._domain, basis, show_progress=show_progress)
        self._padded = padding is not None
        self._filters: tuple[Filter, ...] = ()
        self._field: Field | None = self._projection.field
        check_catalog(catalog)
        check_box("the catalog", catalog, box, filled=not self._padded)
        self.attrs.update({**source.attrs, **self.attrs, "wavelet": wavelet, "dtype": self.dtype})
        self.attrs.update(catalog_attrs(catalog, box))
        self.attrs["num_per_cell"] = catalog.totals.W / float(cells.prod())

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
        domain, chunk = self._domain, _catalog.CHUNK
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
            values[start : start + chunk] = evaluate(field, part, domain, self._basis)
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
            projection, domain = self._projection, self._domain
            require_fields(self.comm, domain.Nmesh, self.dtype, 2)
            with serial_blas():
                stencils = [stencil_of(each, domain, self._basis) for each in self._filters]
                self._field = FourierField(projection.field, domain).convolved(stencils)
            self._field += self._catalog.totals.m1
        return self._field


def require_fields(
    comm: Any, Nmesh: Ints, dtype: str, fields: float, own: float = 0, setting: str = ""
) -> None:
    """Raise a MemoryError unless so many more `fields` of Nmesh cells fit. Collective.

    Each rank also needs `own` bytes, which grow with the `setting` that the error then names.
    """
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
