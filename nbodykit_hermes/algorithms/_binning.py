"""From the arguments of FilteredCorrelation to its bins and its line of sight."""

from __future__ import annotations

import math
from typing import Any

import numpy

from .. import _checks
from ..pairs._histograms import SHARES, LineOfSight
from ..plan._inputs import Inputs
from ..windows._axial import Annuli, AxialWindow
from ..windows._base import Array
from ..windows._bins import Bins, require_window
from ..windows._radial import Shell

LARGEST_POLE = 32
MOST_WEDGES = 1000


def choose_window(
    inputs: Inputs, mode: str, window: Any, edges: Any, pimax: Any, spacing: dict[str, Any]
) -> Any:
    """The window of the bins, from whichever of `window`, `edges` and `spacing` is given.

    `spacing` holds dr, rmin and rmax. If it gives the bins, its defaults are filled in, in place.
    """
    spaced = spacing["dr"] is not None or spacing["rmin"] or spacing["rmax"] is not None
    if (window is not None) + (edges is not None) + bool(spaced) > 1:
        raise ValueError("give the bins in one way: as window, as edges, or by dr, rmin, rmax")
    if window is not None:
        require_window(window)
        if isinstance(window, AxialWindow) != (mode == "projected"):
            raise ValueError(
                "mode='projected' takes edges and pimax, or an axial window such as Cylinder; "
                "the other modes take radial windows"
            )
    if (pimax is not None) != (mode == "projected" and window is None):
        raise ValueError("mode='projected' needs pimax with its edges; nothing else takes pimax")
    if window is not None:
        return window
    if edges is None:
        edges = _spaced_edges(inputs, spacing)
    edges = _checks.edges(edges)
    if pimax is None:
        return Shell(edges[:-1], edges[1:])
    # As in nbodykit, bins of pi are about one unit wide; but no more than 256 are made.
    pimax = _checks.positive("pimax", pimax)
    return Annuli(edges, numpy.linspace(0, pimax, min(max(int(pimax), 1), 256) + 1))


def _spaced_edges(inputs: Inputs, spacing: dict[str, Any]) -> Array:
    dr, rmin, rmax = spacing["dr"], spacing["rmin"], spacing["rmax"]
    if not inputs.periodic and (dr is None or rmax is None):
        raise ValueError("a survey has no box to set the bins by; give edges, or both dr and rmax")
    dr = float(inputs.BoxSize.min() / inputs.settle().max()) if dr is None else dr
    dr = _checks.positive("dr", dr)
    rmax = float(inputs.BoxSize.min() + dr) / 2 if rmax is None else _checks.positive("rmax", rmax)
    if not 0 <= rmin < rmax - dr:
        raise ValueError(
            f"rmin={rmin:g}, rmax={rmax:g} and dr={dr:g} make no bin: the edges are "
            "arange(rmin, rmax, dr), which leaves rmax out, and rmin must not be negative"
        )
    if (count := (rmax - rmin) / dr) > _checks.MOST_BINS:
        raise ValueError(
            f"dr={dr:g} makes {count:.3g} bins up to rmax={rmax:g}, but the limit is "
            f"{_checks.MOST_BINS}; give a larger dr, in the units of BoxSize"
        )
    spacing.update(dr=dr, rmax=rmax)
    return numpy.arange(rmin, rmax, dr)


def choose_bins(window: Any, mode: str, Nmu: Any, poles: Any) -> Bins:
    """The `Bins` of a window, with `Nmu` wedges and the multipoles `poles`, checked."""
    if mode != "2d" and Nmu is not None and _checks.number("Nmu", Nmu) not in (5, 1):
        raise ValueError(f"Nmu={Nmu} makes wedges, which need mode='2d'")
    if poles is not None and numpy.ndim(poles) != 1:
        raise TypeError(f"poles must be a list of integers, such as [0, 2, 4], not {poles!r}")
    ells = tuple(
        _checks.integer("each of poles", ell, 0) for ell in (() if poles is None else poles)
    )
    if len(set(ells)) < len(ells) or max(ells, default=0) > LARGEST_POLE:
        raise ValueError(f"poles must be different, and at most {LARGEST_POLE}, not {list(ells)}")
    if ells and mode == "projected":
        raise ValueError("poles need radial bins: use mode='1d' or '2d'")
    _checks.integer("the number of bins", max(window.reach.shape), 1, _checks.MOST_BINS)
    return Bins(window, _checks.integer("Nmu", Nmu, 1, MOST_WEDGES) if mode == "2d" else 1, ells)


def checked_los(los: Any, periodic: bool) -> Array | None:
    """The line of sight as a unit vector, or None for the local one."""
    if los is None:
        los = (0, 0, 1) if periodic else "local"
    if not isinstance(los, str):
        vector = _checks.reals("los", los)
        if vector.shape != (3,) or not math.isclose(vector @ vector, 1, rel_tol=1e-4):
            raise ValueError(f"los must be a unit vector of three numbers, or 'local', not {los!r}")
        return vector / math.sqrt(vector @ vector)
    if los != "local" or periodic:
        raise ValueError(f"los must be a unit vector, or 'local' with periodic=False, not {los!r}")
    return None


def choose_los(los: Any, periodic: bool) -> LineOfSight:
    """The line of sight of a pair: a unit vector, ``"local"`` or ``"midpoint"``."""
    if not isinstance(los, str):
        vector = checked_los(los, periodic)
        return "local" if vector is None else vector
    if los not in SHARES or periodic:
        raise ValueError(
            f"los must be a unit vector, or 'local' or 'midpoint' with periodic=False, not {los!r}"
        )
    return los
