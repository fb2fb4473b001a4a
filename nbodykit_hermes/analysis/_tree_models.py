"""The numbers that a tree-level fit compares, and their model, for Q and for multipoles."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy

from ..theory._kernel import kaiser_monopole, monomials
from ..theory._multipoles import templates
from ..theory._sampling import PowerFunction
from ..theory._three_point import corr_templates
from ..windows._base import Array, rebuild
from ..windows._triangle import Triangles
from ._covariance import TRUNCATED, compression, distinct_poles
from ._ensemble import Ensemble


class TreeModel(NamedTuple):
    """The model of `rows` [realization, number] is ``factors(b1, b2, bs2) @ templates``."""

    rows: Array
    templates: Array
    factors: Callable[[float, float, float], Array]
    #: The covariance of one row, if the user has given one.
    cov: Array | None


def multipole_model(
    tracer: Ensemble,
    rows: Array,
    power: PowerFunction,
    f: float,
    cov: Array | None,
    rmin: float,
    diagonals: int,
) -> TreeModel:
    """zeta of a `Multipole3PCF`, without repeats, sides below `rmin` and the first `diagonals`."""
    table = tracer.mean
    first, second, _ = numpy.indices(table.shape)
    keep = distinct_poles(table, tracer.samples("zeta")) & (abs(first - second) >= diagonals)
    keep &= numpy.minimum(table["r12"], table["r13"]) >= rmin
    if not keep.any():
        raise ValueError(f"rmin={rmin:g} and skip_diagonals={diagonals} leave no bins; lower them")
    terms = templates(power, rebuild(tracer.attrs["window"]), tracer.attrs["poles"])

    def factors(b1: float, b2: float, bs2: float) -> Array:
        return monomials({"b1": b1, "b2": b2, "bs2": bs2, "f": f})

    cov = None if cov is None else cov[keep.ravel()][:, keep.ravel()]
    return TreeModel(rows[:, keep], terms[keep].T, factors, cov)


def q_model(
    tracer: Ensemble,
    rows: Array,
    power: PowerFunction,
    f: float,
    cov: Array | None,
    modes: int | None,
) -> TreeModel:
    """The cosine `modes` of Q, for a `TriSphere3PCF` of one pair of sides."""
    attrs, basis = tracer.results[0].attrs, compression(tracer.mean, modes, rows)
    lmax = attrs["lmax"] if attrs["method"] in TRUNCATED else None
    zeta, zeta_H = corr_templates(power, Triangles.from_attrs(attrs), bool(f), lmax)

    def factors(b1: float, b2: float, bs2: float) -> Array:
        return monomials({"b1": b1, "b2": b2, "bs2": bs2, "f": f}) / kaiser_monopole(b1, f) ** 2

    cov = None if cov is None else basis.T @ cov @ basis
    return TreeModel(rows @ basis, (zeta / zeta_H)[:, 0, 0] @ basis, factors, cov)
