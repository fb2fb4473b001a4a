"""The class of every table of results: nbodykit's, for coordinates that are not bin centers."""

from __future__ import annotations

import pydoc
from collections.abc import Callable, Sequence
from typing import Any

import numpy
from nbodykit import binned_statistic as _nbodykit
from numpy.typing import NDArray

from ._printing import table_html, table_text


class BinnedStatistic(_nbodykit.BinnedStatistic):
    """nbodykit's table, which here shows its numbers when it is printed, and in a notebook.

    nbodykit takes every coordinate for the center of an even bin. Ours may be sides of triangles,
    multipoles or regions, so selecting and averaging keep the coordinates as they are.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.mask = _undefined(self.data)

    def __setitem__(self, key: str, data: Any) -> None:
        mask = self.mask
        super().__setitem__(key, data)
        self.mask = mask | _undefined(self.data[[key]])

    def __getitem__(self, key: Any) -> Any:
        """A column by its name, or a table of some columns or of some bins.

        Bins are chosen by an integer, a slice, a list or a mask for each dimension in turn.
        """
        several = isinstance(key, list | tuple)
        if isinstance(key, str) or (several and all(isinstance(each, str) for each in key)):
            return super().__getitem__(key)
        if not (isinstance(key, tuple) or (several and not all(map(numpy.isscalar, key)))):
            key = (key,)
        if len(key) > len(self.dims):
            raise IndexError(f"too many indices for a table over {self.dims}")
        data, mask, indices = self.data, self.mask, [numpy.arange(n) for n in self.shape]
        dropped = []
        for axis, along in enumerate(key):
            chosen = indices[axis][along]
            if chosen.ndim > 1:
                raise IndexError("index each dimension with an integer, a slice, a list or a mask")
            if chosen.ndim == 0:
                dropped.append(self.dims[axis])
                along = slice(chosen, chosen + 1)
            cut = (*[slice(None)] * axis, along)
            data, mask, indices[axis] = data[cut], mask[cut], numpy.atleast_1d(chosen)
        if len(dropped) == len(self.dims):
            raise IndexError("cannot return object with all remaining dimensions squeezed")
        table = self.__finalize__(data, mask, indices)
        for dim in dropped:
            table = table.squeeze(dim)
        return table

    def __slice_edges__(self, indices: Sequence[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The edges and coordinates of some bins. A bin reaches to the next one that is kept."""
        edges, coords = {}, {}
        for dim, index in zip(self.dims, indices, strict=True):
            kept = numpy.asarray(index, int)
            if len(kept) > 1 and (numpy.diff(kept) < 0).all():
                bounds = numpy.append(kept + 1, kept[-1])
            else:
                bounds = numpy.append(kept, kept[-1] + 1 if len(kept) else 0)
            edges[dim], coords[dim] = self.edges[dim][bounds], self.coords[dim][kept]
        return edges, coords

    def average(
        self, dim: str, weights: Any = None, fields_to_sum: Sequence[str] = (), force: bool = True
    ) -> BinnedStatistic:
        """The mean over all the bins of a dimension, as a table without that dimension.

        The arguments are those of `reindex`. No bin is left over, whatever `force` is.
        """
        if self.dims == [dim]:
            raise IndexError(f"{dim!r} is the only dimension; take the mean of a column instead")
        count = self.shape[self.dims.index(dim)]
        return self._merged(dim, count, weights, fields_to_sum).squeeze(dim)

    def reindex(
        self,
        dim: str,
        spacing: float,
        weights: Any = None,
        force: bool = True,
        return_spacing: bool = False,
        fields_to_sum: Sequence[str] = (),
    ) -> Any:
        """Merge neighboring bins of an evenly spaced dimension into bins `spacing` wide.

        Each column is averaged with `weights`, an array or the name of a column, leaving out NaN.
        ``modes`` and the `fields_to_sum` are summed. With `force`, the nearest multiple of the
        present spacing is taken, and any bins left over at the end are dropped. With
        `return_spacing`, the spacing that was taken is returned too.
        """
        count, steps = self.shape[self.dims.index(dim)], numpy.diff(self.coords[dim])
        if count < 2 or not steps[0] or not numpy.allclose(steps, steps[0], 1e-5, 0):
            raise ValueError(
                f"reindex needs two or more evenly spaced values of {dim!r}; select some that "
                "are, use average, or measure in the wider bins"
            )
        step = abs(steps.mean())
        factor = round(spacing / step)
        if not 2 <= factor <= count:
            raise ValueError(f"spacing must be 2 to {count} times {step:g}, not {spacing:g}")
        if not force and (count % factor or not numpy.isclose(factor * step, spacing, atol=0)):
            raise ValueError(
                f"{count} bins of {step:g} do not fill whole bins of {spacing:g}; "
                "use another spacing, or force=True"
            )
        table = self._merged(dim, factor, weights, fields_to_sum)
        return (table, factor * step) if return_spacing else table

    def _merged(
        self, dim: str, factor: int, weights: Any, fields_to_sum: Sequence[str]
    ) -> BinnedStatistic:
        """The table with each run of `factor` bins along `dim` made into one."""
        axis = self.dims.index(dim)
        count = self.shape[axis] // factor
        if isinstance(weights, str):
            if weights not in self.variables:
                raise ValueError(f"cannot weight by {weights!r}; the columns are {self.variables}")
            weights = self[weights]

        def runs(column: Any) -> NDArray[Any]:
            whole = numpy.broadcast_to(column, self.shape).take(range(count * factor), axis)
            return whole.reshape(*self.shape[:axis], count, factor, *self.shape[axis + 1 :])

        columns, shares = {}, runs(1.0 if weights is None else weights)
        for name in self.variables:
            values = runs(self[name])
            if name in (*fields_to_sum, *self._fields_to_sum):
                columns[name] = numpy.nansum(values, axis + 1)
            else:
                columns[name] = _mean(values, shares, axis + 1)
        settings, data = self.__copy_attrs__(), structured(columns)
        settings["edges"][dim] = self.edges[dim][: count * factor + 1 : factor]
        settings["coords"][dim] = self.coords[dim][: count * factor].reshape(count, -1).mean(axis=1)
        return self.__construct_direct__(data, _undefined(data), **settings)

    def __str__(self) -> str:
        return table_text(self)

    def __repr__(self) -> str:
        return super().__str__()

    def _repr_html_(self) -> str:
        return table_html(self)

    def __copy__(self) -> BinnedStatistic:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle opens as this class where it is installed. Elsewhere `locate` gives None, for
        # which `copy` keeps nbodykit's own class.
        plain = _nbodykit.BinnedStatistic
        table = _Call(plain, self.dims, [self.edges[dim] for dim in self.dims], self.data)
        ours = _Call(pydoc.locate, f"{__name__}.{BinnedStatistic.__name__}")
        return plain.copy, (table, ours), vars(self)


class _Call:
    """An object that is unpickled as what a function returns."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def structured(columns: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """Columns of one shape as a structured array."""
    (shape,) = {column.shape for column in columns.values()}
    data = numpy.empty(shape, [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        data[name] = column
    return data


def _undefined(data: NDArray[Any]) -> NDArray[numpy.bool_]:
    """The bins in which a column is not finite. An unknown mesh error does not void a value."""
    mask = numpy.zeros(data.shape, bool)
    for name in data.dtype.names or ():
        if not name.endswith("_mesh_error"):
            mask |= ~numpy.isfinite(data[name])
    return mask


def _mean(values: NDArray[Any], weights: NDArray[Any], axis: int) -> NDArray[Any]:
    """The weighted mean along an axis, of the entries that are not NaN."""
    first = values.take([0], axis)
    if (values == first).all():  # such as the coordinates of another dimension, which stay exact
        return first.squeeze(axis)
    known = ~numpy.isnan(values) & ~numpy.isnan(weights) & (weights != 0)
    with numpy.errstate(invalid="ignore", divide="ignore"):
        return (values * weights).sum(axis, where=known) / weights.sum(axis, where=known)
