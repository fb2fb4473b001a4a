"""The arguments that the multipoles of three and more points have in common."""

from __future__ import annotations

from typing import Any

from .. import _checks
from ..windows._base import Array, Window
from ..windows._bins import require_window
from ..windows._radial import Shell


def radial_window(edges: Any, window: Any) -> Window:
    """The window of the bins, from whichever of the two arguments is given."""
    if (edges is None) == (window is None):
        raise ValueError("give the bins in one way: as edges, or as a radial window")
    if window is None:
        edges = _checks.edges(edges)
        return Shell(edges[:-1], edges[1:])
    require_window(window)
    if not isinstance(window, Window):
        raise ValueError(f"window must be radial, such as Shell, and not a {type(window).__name__}")
    if not window.reach.all():
        raise ValueError("a bin of window has no extent; give each a radius above 0")
    return window


def checked_effort(
    method: Any, sampling: Any, seed: Any, jackknife: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """The checked settings of the engine. `options` has Nmesh and the keywords of the mesh."""
    _checks.choice("method", method, ["auto", "mesh", "direct"])
    sampling = _checks.positive("sampling", sampling)
    if method == "direct":
        refuse_mesh(options)
    seed, jackknife = _checks.integer("seed", seed, 0), _checks.regions(jackknife)
    return {"method": method, "sampling": sampling, "seed": seed, "jackknife": jackknife}


def refuse_mesh(options: dict[str, Any]) -> None:
    """Refuse the settings among `options` that ``method="direct"`` has no use for."""
    for name in ("Nmesh", "wavelet"):
        if options.get(name) is not None:
            raise ValueError(f"method='direct' uses no mesh; leave {name} out")


def require_fit(window: Window, box: Array) -> None:
    """Refuse bins in which two neighbors of one primary are closer around the periodic box."""
    side = box.min() * (1 + _checks.ROUNDING)
    longest = float((window.reach if window._bounds else window._radius).max())
    if 2 * longest > side / 2 or window.reach.max() >= side / 2:
        raise ValueError(
            f"the bins reach to {window.reach.max():g}, so their triangles would reach around the "
            f"periodic box of side {box.min():g}; end the bins at a quarter of that, "
            f"{box.min() / 4:g}, and any smooth tails within half of it, or check BoxSize"
        )
