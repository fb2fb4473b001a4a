"""The pairs that lie exactly along the line of sight, which Corrfunc's bins in mu leave out.

Satellites that are moved from their host only in redshift make such pairs.
"""

from __future__ import annotations

from typing import Any

import numpy

from ..windows._base import Array

# Rounding makes mu = 1 of pairs whose transverse separation is below about 2e-8 of their length.
# Lines of sight are told apart on a grid that is this share of the longest separation.
LINE_WIDTH = 1e-5
SHARED = ("autocorr", "nthreads", "binfile", "weights1", "weights2", "weight_type", "boxsize")


def restore_aligned_pairs(table: Any, keywords: dict[str, Any]) -> None:
    """Add the pairs with mu = 1 to the last wedge of `table`, which has the shape (r, mu).

    `keywords` are those with which DDsmu or DDsmu_mocks made the table. The missing pairs are what
    a count in r alone has in excess. That count is made only if two objects share a line of sight.
    """
    positions = [_cartesian(keywords, suffix) for suffix in "12"]
    if not _share_a_line(numpy.hstack(positions), keywords["binfile"][-1], local="CZ1" in keywords):
        return
    from Corrfunc.theory import DD  # which only the pair counters need

    options = {name: keywords[name] for name in SHARED if name in keywords}
    for suffix, position in zip("12", positions, strict=True):
        options.update(zip((axis + suffix for axis in "XYZ"), position, strict=True))
    whole = DD(**options, periodic=keywords.get("periodic", False), output_ravg=True)

    others = table[:, :-1]
    pairs = whole["npairs"].astype("i8") - others["npairs"].astype("i8").sum(axis=1)
    short = (pairs > 0) & (pairs != table["npairs"][:, -1].astype("i8"))
    for mean, of_whole in (("savg", "ravg"), ("weightavg", "weightavg")):
        total = whole[of_whole] * whole["npairs"] - (others[mean] * others["npairs"]).sum(axis=1)
        table[mean][short, -1] = total[short] / pairs[short]
    table["npairs"][short, -1] = pairs[short]


def _cartesian(keywords: dict[str, Any], suffix: str) -> Array:
    """The positions of the first or the second set, with the shape (3, n)."""
    if "CZ1" not in keywords:
        return numpy.array([keywords[axis + suffix] for axis in "XYZ"])
    ra, dec = numpy.radians(keywords["RA" + suffix]), numpy.radians(keywords["DEC" + suffix])
    across = numpy.cos(dec)
    direction = numpy.array([across * numpy.cos(ra), across * numpy.sin(ra), numpy.sin(dec)])
    return keywords["CZ" + suffix] * direction


def _share_a_line(position: Array, reach: float, local: bool) -> bool:
    """Whether two different points may lie on one line of sight: along z, or through the origin."""
    across, depth = position[:2], position[2]
    if local:
        distance = numpy.sqrt((position**2).sum(axis=0))
        if not distance.all():  # the observer is on every line
            return True
        across = abs(position) * (distance.max() / distance)
        depth = numpy.copysign(distance, numpy.array([1, 2**0.5, 3**0.5]) @ position)
    # The offset keeps round coordinates away from the walls of the grid.
    cells = numpy.floor(across / (LINE_WIDTH * reach) + 0.381966).astype("i8")
    line = numpy.zeros(len(depth), "i8")
    for index in cells:
        line = (line + index) * 0x2545F4914F6CDD1D  # a hash, which wraps around

    def distinct(keys: Any) -> int:
        return int(numpy.count_nonzero(numpy.diff(numpy.sort(keys))))

    return distinct(line + numpy.ascontiguousarray(depth).view("i8")) > distinct(line)
