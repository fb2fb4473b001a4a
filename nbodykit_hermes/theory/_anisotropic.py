"""Spectra that depend on the angle to the line of sight, as their even multipoles."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy
from numpy.polynomial.legendre import legval

from ..windows._base import Array
from ..windows._bins import PairFunction
from ..windows._filters import Filter
from ..windows._table import RadialFunction
from ..windows._triangle import legendre_rule
from ._hankel import Power

DIRECTIONS = 48  # Gauss nodes in mu at which a P(k, mu) is sampled; they give ell up to 46
STEPS = 600  # the number of steps, up to the longest separation, of the grid that integrates bins


def takes_mu(power: Any) -> bool:
    """Whether a function needs two arguments, and so is a P(k, mu)."""
    try:
        parameters = inspect.signature(power).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(p.default is p.empty for p in positional) == 2


def power_multipoles(
    power: Any, tabulate: Callable[[Any], Power], biases: tuple[float, float], f: float
) -> list[Power]:
    """The even Legendre multipoles P_0, P_2, ... of (b + f mu^2)(b' + f mu^2) P.

    `power` is a P(k), or a P(k, mu) that is even in mu. `tabulate` turns a function of k into a
    table, and `biases` holds b and b'.
    """
    anisotropic = takes_mu(power)
    count = DIRECTIONS if anisotropic else 6 if f else 2
    mu, to_poles = legendre_rule(count, count - 2)
    mu, to_poles = mu[mu > 0], 2 * to_poles[mu > 0, ::2]
    if anisotropic:
        tables = [tabulate(partial(_at_angle, power, each)) for each in mu]
    else:
        tables = [tabulate(power)] * len(mu)
    kaiser = (biases[0] + f * mu**2) * (biases[1] + f * mu**2)
    poles = (kaiser[:, None] * to_poles).T @ [table.values for table in tables]
    return [Power(tables[0].scale, values) for values in poles]


def _at_angle(power: Any, mu: float, k: Array) -> Any:
    return power(k, numpy.full_like(k, mu))


def pair_function(poles: Sequence[Power], filters: Sequence[Filter | None]) -> PairFunction:
    """The filtered xi(rp, pi), from the even multipoles P_0, P_2, ... of the power spectrum."""
    parts = [power.filtered(filters).transform(2 * n) for n, power in enumerate(poles)]
    columns = numpy.zeros((len(parts[0].s), 2 * len(poles) - 1))
    for n, part in enumerate(parts):
        columns[:, 2 * n] = (-1) ** n * part.values
    spline = RadialFunction(parts[0].s, columns).spline()

    def at(rp: Array, pi: Array) -> Array:
        s = numpy.hypot(rp, pi)
        return legval(pi / s, numpy.moveaxis(spline(s), -1, 0), tensor=False)

    return PairFunction(at, poles[0].scale / STEPS, degree=2 * len(poles))
