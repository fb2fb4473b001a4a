"""The predicted two-point function."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy
from scipy.special import ndtr

from ..windows._base import Array, Window
from ..windows._bins import Bins, require_window
from ..windows._filters import Filter, as_filters, joint_blur, joint_reach
from ._anisotropic import pair_function, power_multipoles
from ._hankel import Power
from ._sampling import PowerFunction


def correlation(power: Any, window: Any, filter: Any = None) -> Array:
    """The integral of P(k) W(k) F_1(k) F_2(k) k^2 dk / 2 pi^2, for each bin W of `window`.

    Parameters
    ----------
    power : callable
        P(k) or P(k, mu), in the units of the window.
    window
        A radial window, or an axial one, which gives an array [rp, pi].
    filter : TopHat, Gaussian, or a pair of them
        The filters F at the two ends of a pair, as in `FilteredCorrelation`.

    Examples
    --------
    >>> from nbodykit_hermes import ThinShell
    >>> correlation(lambda k: 2 * numpy.pi**2 / k**2, ThinShell([1, 2])).round(2)  # pi / 2r
    array([1.57, 0.79])
    """
    require_window(window)
    filters = as_filters(filter, 2)
    poles = power_multipoles(power, lambda each: power_for(each, window, filters), (1, 1), 0)
    if isinstance(window, Window):
        return in_window(poles[0], window, filters)
    return Bins(window).integrate(pair_function(poles, filters))


def power_for(
    power: PowerFunction,
    window: Any,
    filters: Sequence[Filter | None],
    cell: float = 0.0,
    counted: bool = False,
) -> Power:
    """Tabulate `power` for the separations that the bins of `window` reach with these filters.

    `cell` is the side of a mesh cell, or 0 without a mesh. A mesh smooths away smaller scales, so
    P(k) need not be known there, unless the closest pairs are `counted` exactly.
    """
    blur = numpy.hypot(window._blur, joint_blur(filters))
    shortest = max(numpy.maximum(window._radius, 3 * blur).min(), 0 if counted else cell)
    longest = max(window.reach.max() + joint_reach(filters), 20 * cell)
    return Power.tabulate(power, shortest, longest)


def in_box(power: Power, window: Window, filters: Sequence[Filter | None], box: Array) -> Array:
    """The filtered xi in each bin of `window`, in a periodic box with the three sides `box`.

    A box has discrete modes, and none at k = 0. The longest waves are summed one by one, and the
    rest are dense enough to be integrated.
    """
    fundamental = 2 * math.pi / box
    width = 2 * fundamental.max()

    def share(k: Array) -> Array:
        return ndtr(5 - k / width)

    index = [numpy.arange(int(10 * width / each) + 1) for each in fundamental]
    grid = numpy.stack(numpy.meshgrid(*index), axis=-1).reshape(-1, 3)[1:]
    k, where = numpy.unique(numpy.linalg.norm(grid * fundamental, axis=1), return_inverse=True)
    modes = numpy.bincount(where, 2.0 ** (grid > 0).sum(axis=1))
    terms = modes * share(k) * numpy.interp(k, power.k, power.filtered(filters).values)
    rest = in_window(power.times(1 - share(power.k)), window, filters)
    return rest + window.fourier(k) @ terms / box.prod()


def in_window(power: Power, window: Window, filters: Sequence[Filter | None]) -> Array:
    """The filtered xi in each bin of `window`, in an infinite volume.

    The filters multiply P(k). The window differs from bin to bin, so it is applied to xi(s).
    """
    edges, shares = window._slices()
    return (shares * power.filtered(filters).transform().in_shells(edges)[..., 0]).sum(axis=1)
