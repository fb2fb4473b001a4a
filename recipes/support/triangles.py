"""The paper's triangles, measured over a suite."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import Any

from nbodykit_hermes import Ensemble, TriSphere3PCF

from .suite import Suite

SIDES = ((20, 40), (20, 60))  # in Mpc/h


def parse_triangle_flags(suite: Suite, kind: str) -> argparse.Namespace:
    """The suite's flags, with those of the filters and of the covariance."""
    add = suite.parser.add_argument
    add("--radii", type=float, nargs="+", default=[5, 8], help="of the top-hats (default 5 8)")
    add("--sampling", type=float, default=1.0, help="as in TriSphere3PCF (default 1)")
    add("--modes", type=int, default=6, help="of Q(theta) that are compared (default 6)")
    options = suite.parse()
    if 1 < suite.count(kind) < options.modes + 3:
        suite.parser.error(
            f"--modes {options.modes} needs at least {options.modes + 3} realizations"
        )
    return options


def measure(suite: Suite, kind: str, filters: Sequence[Any], spheres: int) -> list[list[Ensemble]]:
    """An ensemble for each pair of sides, and within that for each filter."""
    results: list[list[list[TriSphere3PCF]]] = [[[] for _ in filters] for _ in SIDES]
    # Two spheres go around every object, so the matter is thinned, to ten times Quijote's halos.
    for seed, mesh in enumerate(suite.meshes(kind, 4e-3 if spheres == 2 else math.inf)):
        settings = {"spheres": spheres, "sampling": suite.options.sampling, "seed": seed}
        for sides, row in zip(SIDES, results, strict=True):
            for filter, each in zip(filters, row, strict=True):
                each.append(TriSphere3PCF(mesh, *sides, filter=filter, **settings))
    return [[Ensemble(each) for each in row] for row in results]
