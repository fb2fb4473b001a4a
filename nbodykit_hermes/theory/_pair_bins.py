"""The theory of a two-point measurement, from its settings."""

from __future__ import annotations

from typing import Any

from .._parallel import serial_blas
from ..mesh._basis import basis_of
from ..windows._base import Array
from ..windows._bins import Bins
from ..windows._filters import Filter
from ._anisotropic import pair_function, power_multipoles
from ._correlation import in_box, in_window, power_for
from ._mesh_response import measured_power, smoothed_power


def predicted_values(
    power: Any,
    biases: tuple[float, float],
    f: float,
    bins: Bins,
    filters: tuple[Filter | None, ...],
    attrs: dict[str, Any],
    mesh: bool,
    box: bool,
) -> Array:
    """The predicted xi in each of the `bins` of a measurement with the settings `attrs`.

    The spectrum is (b + f mu^2)(b' + f mu^2) times `power`, with b and b' the `biases`. `mesh` adds
    the response of the mesh, and `box` keeps only the modes of the periodic box.
    """
    cell, below = attrs["BoxSize"] / attrs["Nmesh"], attrs["exact_below"] or 0.0
    mesh = mesh and attrs.get("method", "mesh") == "mesh"  # or else the data's pairs were counted
    if mesh and attrs["ordinary_mesh"]:
        raise ValueError("the response of an ordinary mesh is unknown; pass mesh=False")
    unresolved = cell.max() if mesh else 0.0

    def tabulate(each: Any) -> Any:
        return power_for(each, bins.window, filters, unresolved, counted=bool(below))

    poles = seen = power_multipoles(power, tabulate, biases, f)
    if mesh:
        basis = basis_of(attrs["wavelet"])
        with serial_blas():
            seen = [measured_power(poles[0], cell, basis)]
        seen += [smoothed_power(each, cell, basis) for each in poles[1:]]

    if box:
        if not bins.isotropic or len(poles) > 1 or not attrs["periodic"]:
            raise ValueError("box=True serves xi(r) of an isotropic P(k) in a periodic box only")
        radial = seen[0], bins.window, filters
        shift = in_box(*radial, attrs["BoxSize"]) - in_window(*radial)
    xi = pair_function(seen, filters)
    values = bins.integrate(xi)
    if below and mesh:
        values += bins.integrate(pair_function(poles, filters), below) - bins.integrate(xi, below)
    return values + shift[:, None] if box else values
