"""The warning for bins that a mesh does not resolve, with a setting that would."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy

from ..._checks import ResolutionWarning, warn
from ...mesh._enclosure import cells_for
from ...windows._base import Array
from ...windows._filters import joint_blur
from .._resolution import longest_cell
from ._exact_sums import countable, counted_radius
from ._mesh_error import MeshError

TOLERATED = 0.01  # of a value, however far above the Poisson noise that is
REFINEMENTS = (1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 16)
MARGIN = 0.8  # of the tolerance, which a suggested mesh is expected to meet


class Judged(NamedTuple):
    """Some values with the shape of an error's bins, and the columns that were asked for."""

    error: MeshError
    values: Array
    columns: Sequence[int]

    def excess(self, cell: Array) -> Array:
        """For each bin, the largest error with these cells over what is tolerated."""
        tolerance = numpy.maximum(self.error.poisson, TOLERATED * abs(self.values))
        with numpy.errstate(divide="ignore", invalid="ignore"):
            ratio = self.error.with_cells(cell) / tolerance
        return numpy.nan_to_num(ratio[:, self.columns]).max(axis=1)


def warn_if_unresolved(judged: Sequence[Judged], box: Array, periodic: bool) -> None:
    """Warn if an error exceeds both the Poisson noise and 1% of its value."""
    error = judged[0].error
    bins, cell = error.model.bins, error.cell

    def excess(cell: Array) -> Array:
        return numpy.max([each.excess(cell) for each in judged], axis=0)

    ratio = excess(cell)
    if not (bad := ratio > 1).any():
        return
    inner, outer = bins.limits
    if not (bins.axial or bins.window._bounds):
        inner = bins.window._radius
    cures = []
    # A systematic error falls with the cell only once the cell resolves the bin's closest pairs.
    biased = bad & numpy.any([(each.error.bias != 0).any(axis=1) for each in judged], axis=0)
    blur = numpy.hypot(0 if bins.axial else bins.window._blur, joint_blur(error.model.filters))
    resolving = longest_cell(inner.clip(error.model.below), blur)
    for factor in REFINEMENTS:
        resolved = cell.max() / factor <= resolving[biased].min(initial=numpy.inf)
        if resolved and excess(cell / factor).max() <= MARGIN:
            cells = cells_for(box, cell.max() / factor).tolist()
            size = max(cells) if len(set(cells)) == 1 or not periodic else cells
            cures.append(f"Nmesh={size} or more")
            break
    if not any(error.model.filters):
        below = float(outer[ratio > MARGIN].max())
        if countable(bins, below) and (
            counted_radius(bins, below) <= box.min() / 2 or not periodic
        ):
            rounded = float(f"{below:.6g}")
            cures.append(
                f"FilteredCorrelation's exact_below={rounded if rounded >= below else below}"
            )
    name = "rp" if bins.axial else "r"
    warn(
        f"cells of {cell.max():.3g} do not resolve {bad.sum()} of the {bad.size} bins, up to "
        f"{name} = {outer[bad].max():.3g}: the mesh's error is up to {ratio.max():.2g} times the "
        "larger of the Poisson noise and 1% of the value (see the _mesh_error columns). "
        + (
            f"Use {', or '.join(cures)}."
            if cures
            else "Use wider bins or filters, or leave those out."
        ),
        ResolutionWarning,
    )
