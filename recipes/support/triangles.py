"""The paper's triangles, measured over a suite."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import Any

from nbodykit_hermes import Ensemble, TriSphere3PCF

from .suite import Suite

R12, R13 = 20, (40, 60)  # in Mpc/h
SIDES = [(R12, r13) for r13 in R13]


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
    results: list[list[TriSphere3PCF]] = [[] for _ in filters]
    # Two spheres go around every object, so the matter is thinned, to ten times Quijote's halos.
    for seed, mesh in enumerate(suite.meshes(kind, 4e-3 if spheres == 2 else math.inf)):
        settings = {"spheres": spheres, "sampling": suite.options.sampling, "seed": seed}
        for filter, each in zip(filters, results, strict=True):
            # Measured together, the triangles share the sphere at r12.
            each.append(TriSphere3PCF(mesh, R12, R13, filter=filter, method="auto", **settings))
    return [[Ensemble(q.pick(*sides) for q in each) for each in results] for sides in SIDES]
