"""Reading big-endian files, which all FITS files are, past a fault in nbodykit's readers.

``FileStack.read`` joins its files with ``numpy.concatenate``, which gives the machine's byte order.
nbodykit then views those bytes in the order of the file. A column is a lazy dask array, so a copy
of its graph can be given a reader without that fault. nbodykit's own objects are never changed.
"""

from __future__ import annotations

import copy
from typing import Any

import dask.array
import numpy
from dask.graph_manipulation import clone
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from nbodykit.base.catalog import CatalogSource
from nbodykit.io.stack import FileStack
from nbodykit.source.mesh import CatalogMesh

from .._parallel import collectively, summed

MESH_COLUMNS = ("Position", "Weight", "Value", "Selection")  # the attributes of a CatalogMesh
# Swapped bytes give a float a random exponent, or none: a quarter of them or more fall below TINY.
TINY, SWAPPED = 1e-20, 0.1
FEW = 30  # different values below TINY, which a small catalog may truly have


class _OrderedStack(FileStack):
    """A stack of files that returns the byte order that it declares."""

    def read(self, *arguments: Any, **options: Any) -> Any:
        rows = super().read(*arguments, **options)
        orders = {name: self.dtype[name].base.byteorder for name in rows.dtype.names}
        return rows.astype([(name, rows.dtype[name].newbyteorder(orders[name])) for name in orders])


def repair_byte_order(catalog: Any) -> Any:
    """A copy of a catalog in which the columns from big-endian files have their true values.

    With current numpy, nbodykit 0.3.16 swaps the bytes of such files, and all FITS files are among
    them. This package reads them rightly by itself. Your own cuts and ``compute()`` need this
    function, straight after the file is opened::

        cat = repair_byte_order(FITSCatalog("galaxies.fits"))
        cat = cat[cat["Z"] > 0.43]

    Collective. No rows are read, and a catalog that needs no repair is returned as it is.
    """
    if not isinstance(catalog, CatalogSource):
        raise TypeError(f"expected an nbodykit catalog, not a {type(catalog).__name__}")
    with collectively(catalog.comm):
        columns = _repaired({name: catalog[name] for name in catalog.columns})
    if not catalog.comm.allreduce(len(columns)):
        return catalog
    repaired = catalog.copy()
    for name, column in columns.items():
        repaired[name] = column
    return repaired


def repaired_mesh(mesh: Any) -> Any:
    """The same for the result of a catalog's ``to_mesh``, and of its ``apply``. Collective."""
    if isinstance(mesh, CatalogMesh):
        with collectively(mesh.comm):
            changes = _repaired({name: getattr(mesh, name, None) for name in MESH_COLUMNS})
    else:
        base = getattr(mesh, "base", None)
        repaired = base if base is None else repaired_mesh(base)
        changes = {} if repaired is base else {"base": repaired}
    if changes:
        mesh = copy.copy(mesh)
        vars(mesh).update(changes)
    return mesh


def require_unswapped(comm: Any, name: str, sample: Any) -> None:
    """Refuse positions that nbodykit has already read wrongly, judged by a sample. Collective."""
    size = abs(sample[sample != 0])
    tiny, count = summed(comm, numpy.array([numpy.count_nonzero(size < TINY), size.size]))
    if tiny <= SWAPPED * count:
        return
    values = numpy.unique(numpy.concatenate(comm.allgather(sample[sample != 0])))
    different = numpy.count_nonzero(abs(values) < TINY)
    if different > FEW or (different > 3 and _ordinary_if_swapped(values)):
        raise ValueError(
            f"{tiny / count:.0%} of column {name!r} is under {TINY:g} in size, so its bytes seem "
            "to be swapped. nbodykit does that to FITS and other big-endian files in persist(), "
            "sort(), gslice() and compute(); open the file as "
            "nbodykit_hermes.repair_byte_order(FITSCatalog(...)) first"
        )


def _ordinary_if_swapped(values: Any) -> bool:
    """Whether swapping their bytes, in either precision, gives all values an ordinary size."""
    with numpy.errstate(all="ignore"):
        sizes = [abs(values.astype(dtype).byteswap()) for dtype in ("f4", "f8")]
        return any(((size > TINY) & (size < 1 / TINY)).all() for size in sizes)


def _repaired(columns: dict[str, Any]) -> dict[str, Any]:
    """Those of the columns that need a repair, with new keys: nbodykit's cache knows the old."""
    repaired = {name: in_true_order(each) for name, each in columns.items()}
    return {
        name: clone(each).astype(each.dtype.newbyteorder("="))  # pmesh paints no other order
        for name, each in repaired.items()
        if each is not columns[name]
    }


def in_true_order(column: Any) -> Any:
    """A column, or any expression of columns, that reads its big-endian files rightly."""
    if not isinstance(column, dask.array.Array):
        return column
    graph, readers = column.dask, {}
    for name, layer in graph.layers.items():
        # dask.array.from_array keeps its source in a layer of one entry.
        if isinstance(layer, MaterializedLayer) and len(layer) == 1:
            ((key, source),) = layer.items()
            if _swaps_bytes(view := getattr(source, "value", source)):
                readers[name] = MaterializedLayer({key: _ordered(view)})
    if not readers:
        return column
    _require_uncut(graph, set(readers))
    graph = HighLevelGraph({**graph.layers, **readers}, graph.dependencies)
    return dask.array.Array(graph, column.name, column.chunks, dtype=column.dtype)


def _swaps_bytes(view: Any) -> bool:
    """Whether this is a column of a stack of files, and not in the machine's byte order."""
    if not isinstance(view, FileStack) or view.dtype.base.isnative:
        return False
    return type(getattr(view, "base", None)) is FileStack


def _ordered(view: Any) -> Any:
    view = copy.copy(view)
    stack: Any = object.__new__(_OrderedStack)
    vars(stack).update(vars(view.base))
    view.base = stack
    return view


def _require_uncut(graph: Any, readers: set[str]) -> None:
    """Refuse rows that were picked from such a file: nbodykit evaluates a cut when it is made."""
    misread, pending = set(), list(readers)
    while pending:
        if (name := pending.pop()) not in misread:
            misread.add(name)
            pending += graph.dependents[name]
    if any(name.startswith("getitem") and _is_cut(graph, name) for name in misread):
        raise ValueError(
            "the catalog was cut after it was read from a big-endian file, such as a FITS file. "
            "nbodykit swaps the bytes of those, so a cut on their columns keeps the wrong rows; "
            "open it as nbodykit_hermes.repair_byte_order(FITSCatalog(...)), and then cut it"
        )


def _is_cut(graph: Any, name: str) -> bool:
    """Whether a layer picks rows by a mask or a list, and not by a slice."""

    def shape(layer: str) -> tuple[int, ...]:
        return tuple((graph.layers[layer].collection_annotations or {}).get("shape", ()))

    tasks = graph.layers[name]
    # A task is a function and its arguments, or else another name for a whole block.
    calls = [
        each if isinstance(each, tuple) else getattr(each, "args", ()) for each in tasks.values()
    ]
    indices = [each[-1] for each in calls if each and not isinstance(each[0], str)]
    sources = [shape(each) for each in graph.dependencies[name]]
    if shape(name) in sources and not indices:  # a mask that kept every row
        return True
    if shape(name)[:1] in [each[:1] for each in sources]:
        return False
    return not all(
        isinstance(each, tuple) and not any(isinstance(n, list | numpy.ndarray) for n in each)
        for each in indices
    )
