"""The warning for bins that a mesh does not resolve, with a setting that would."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy

from ..pairs._histograms import countable, counted_radius
from ..plan._resolution import TOLERATED, finer_mesh, longest_cell, warn_unresolved
from ..windows._axial import Annuli
from ..windows._base import Array
from ..windows._filters import joint_blur
from ._pairs import MeshError

REFINEMENTS = (1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 16)
MARGIN = 0.8  # of the tolerance, which a suggested mesh is expected to meet


class Judged(NamedTuple):
    """Values of xi [bin, column] with their mesh error, and the columns that the user asked for."""

    error: MeshError
    values: Array
    columns: Sequence[int]

    def excess(self, cell: Array) -> Array:
        """For each bin, the largest error with these cells over what is tolerated."""
        tolerance = numpy.maximum(self.error.poisson, TOLERATED * abs(self.values))
        with numpy.errstate(divide="ignore", invalid="ignore"):
            ratio = self.error.with_cells(cell) / tolerance
        return numpy.nan_to_num(ratio[:, self.columns]).max(axis=1)


def _warn_if_unresolved(judged: Sequence[Judged], box: Array, periodic: bool) -> None:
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
            cures.append(finer_mesh(box, cell.max() / factor, periodic))
            break
    if not any(error.model.filters):
        below = _rounded_up(float(outer[ratio > MARGIN].max()))
        if countable(bins, below) and (
            counted_radius(bins, below) <= box.min() / 2 or not periodic
        ):
            cures.append(f"FilteredCorrelation's exact_below={below:g}")
    name = "rp" if bins.axial else "r"
    what = (
        f"{bad.sum()} of the {bad.size} bins, up to {name} = {outer[bad].max():.3g}: the mesh's "
        f"error is up to {ratio.max():.2g} times the larger of the Poisson noise and 1% of the "
        "value (see the _mesh_error columns)"
    )
    warn_unresolved(cell, what, cures or ["wider bins or filters", "only the other bins"])


def _rounded_up(length: float) -> float:
    """A length with four digits that is no shorter."""
    return float(Context(prec=4, rounding=ROUND_CEILING).create_decimal(repr(length)))


def judged_errors(
    error: MeshError, xi: Array, columns: Sequence[int], box: Array, periodic: bool
) -> tuple[Array, Array | float]:
    """The errors of some columns of xi and of any wp, after the warning if they are too large."""
    judged, window = [Judged(error, xi, columns)], error.model.bins.window
    wp_error: Array | float = numpy.nan
    if isinstance(window, Annuli):
        length = window.pi[-1] - window.pi[0]
        judged.append(Judged(error.projected(), xi @ numpy.diff(window.pi)[:, None] / length, [0]))
        wp_error = 2 * length * judged[1].error.total[:, 0]
    _warn_if_unresolved(judged, box, periodic)
    return error.total[:, columns], wp_error
