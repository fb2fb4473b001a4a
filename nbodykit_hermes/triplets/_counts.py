"""What the triplet engines are asked for, and what they return.

Sums run over the ordered triplets of distinct objects, and are normalized as those over pairs are.
A *sample* is the whole catalog, or what is left without one of the jackknife's regions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy

from ..catalog._regions import Regions
from ..catalog._tracer import Tracer
from ..harmonics._sampling import Sampled
from ..pairs._counts import PairEngine, RadialCounts
from ..windows._base import Array
from ..windows._filters import joint_blur
from ..windows._triangle import SIDES, Triangle, Triangles
from ._angles import Angles
from ._shot_noise import mesh_degree


@dataclass(frozen=True, eq=False)
class Configuration:
    """The triangles to be measured, the tracer at each vertex, and how hard to try."""

    tracers: Sequence[Tracer]
    triangles: Triangles
    angles: Angles
    regions: Regions | None
    #: The shortest side of the mesh's cells, or 0 for exact sums.
    cell: float
    #: The settings `sampling`, `Nrot`, `seed` and `periodic`, by name.
    effort: dict[str, Any]
    show_progress: bool = False
    #: The precision of any exact sums.
    exact_dtype: str = "f8"

    @property
    def from_third(self) -> bool:
        """Whether the third vertex is nearer to the first than the second is."""
        return self.triangles.thirds[-1].r < self.triangles.seconds[-1].r

    @property
    def sides(self) -> list[tuple[Tracer, Tracer]]:
        """The two tracers of each of r12, r13 and r23; the one nearer the first vertex leads.

        A jackknife gives each pair to the region of its first object.
        """
        pairs = [(self.tracers[a], self.tracers[b]) for a, b in SIDES]
        return [*pairs[:2], pairs[2][::-1] if self.from_third else pairs[2]]

    def pairs(self, engine: PairEngine, reach: float) -> list[RadialCounts]:
        """The sums over the pairs on each of the three `sides`. Collective."""
        counts = {side: engine.radial(*side, reach) for side in dict.fromkeys(self.sides)}
        return [counts[side] for side in self.sides]

    def degree(self, triangle: Triangle) -> int:
        """The Legendre degree in the angle beyond which xi(r23) has no structure."""
        shorter = min(triangle.r12, triangle.r13)
        if self.cell:
            return mesh_degree(shorter, self.cell)
        # With top-hats, xi(r23) has a kink in its third derivative for each pair of objects.
        return 1024 if shorter < 8 * joint_blur(triangle.filters[1:]) else 4096

    def stack(self, function: Callable[[Triangle, Array], Array]) -> Array:
        """A function of the triangle and of mu, as [..., r12, r13, l or mu]."""
        return self.triangles.stack(
            lambda each: self.angles.of(lambda mu: function(each, mu), self.degree(each)),
            symmetric=self.tracers[1] is self.tracers[2],
        )


def independent(N: Sampled, R: Sampled) -> tuple[Sampled, Sampled]:
    """Pad the deviations of N and R with zeros, so that their errors combine as independent."""
    of_N = numpy.concatenate([N.deviations, 0 * R.deviations])
    of_R = numpy.concatenate([0 * N.deviations, R.deviations])
    return N._replace(deviations=of_N), R._replace(deviations=of_R)


class TripletCounts(NamedTuple):
    """(D - R)^3 and R^3 as [r12, r13, l or mu], with the sums over pairs that go with them."""

    excess: Sampled
    #: None without randoms. Its deviations pair up with those of the `excess`.
    expected: Sampled | None
    #: For each of the `Configuration.sides`.
    pairs: list[RadialCounts]
    #: Where the first vertex was put: on the "objects", or all over the "volume".
    primaries: str
    #: Whether each of the eight terms has been divided by its own `normalization` already.
    by_term: bool
