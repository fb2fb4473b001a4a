"""Least squares for a tree-level model, which is linear in b2 and bs2 but not in b1."""

from __future__ import annotations

from collections.abc import Callable

import numpy
from scipy.optimize import minimize_scalar

from .._checks import warn
from ..windows._base import Array
from ._covariance import covariance_of_mean, hartlap, inflation, whiten

# The values of b1 that are tried first, so that the fit does not end in a local minimum. Voids have
# a negative bias.
TRIALS = numpy.append(-numpy.geomspace(100, 0.01, 200), numpy.geomspace(0.01, 100, 200))


def fit_tree_level(
    rows: Array,
    templates: Array,
    factors: Callable[[float, float, float], Array],
    given: Array | None,
    parameters: int,
) -> tuple[Array, Array, float, int]:
    """Fit ``factors(b1, b2, bs2) @ templates`` to the mean of `rows`, with their covariance.

    `rows` is an array [realization, bin], and `templates` an array [template, bin]. With 2
    `parameters`, bs2 is held at 0. Returns the best values, their covariance, the Hartlap-corrected
    chi-square, and its degrees of freedom. A `given` covariance of one row takes the place of
    theirs, and has no noise to be corrected for.
    """
    count, numbers = rows.shape
    if numbers < parameters:
        raise ValueError(
            f"{numbers} numbers cannot tell {parameters} parameters apart; use more bins, poles, "
            "angles or modes"
        )
    correction = hartlap(count, numbers) if given is None else 1.0
    covariance = covariance_of_mean(rows) if given is None else given / count
    whitened = whiten(covariance, numpy.vstack([templates, rows.mean(axis=0)]).T)
    design, data = whitened[:, :-1], whitened[:, -1]

    def model(b: Array) -> Array:
        return design @ factors(*b, *[0.0] * (3 - parameters))

    def best_at(b1: float) -> tuple[float, Array]:
        """The least chi-square at this b1, and the parameters that give it."""
        base, *shifted = (model(numpy.append(b1, each[1:])) for each in numpy.eye(parameters))
        slopes = (shifted - base).T
        second_order = numpy.linalg.lstsq(slopes, data - base, rcond=None)[0]
        misfit = ((data - base - slopes @ second_order) ** 2).sum()
        return float(misfit), numpy.append(b1, second_order)

    profile = numpy.array([best_at(b1)[0] for b1 in TRIALS])
    around = numpy.pad(profile, 1, constant_values=numpy.inf)
    minima = []
    for n in numpy.flatnonzero((profile < around[:-2]) & (profile <= around[2:])).tolist():
        bounds = TRIALS[max(n - 1, 0)], TRIALS[min(n + 1, len(TRIALS) - 1)]
        found = minimize_scalar(lambda b1: best_at(b1)[0], bounds=bounds, options={"xatol": 1e-9})
        minima.append(best_at(found.x))
    (misfit, b), *others = sorted(minima, key=lambda each: each[0])

    steps = 1e-4 * abs(b[0]) * numpy.eye(parameters)
    jacobian = numpy.array([(model(b + h) - model(b - h)) / (2 * h.sum()) for h in steps]).T
    if numpy.linalg.matrix_rank(jacobian, 1e-9 * abs(jacobian).max()) < parameters:
        raise ValueError(
            f"these numbers cannot tell {parameters} parameters apart; use more bins, poles of "
            "even L, angles or modes"
        )
    dof = numbers - parameters
    widening = inflation(count, dof, misfit) if given is None else 1.0
    cov = numpy.linalg.inv(jacobian.T @ jacobian) * widening
    if cov[0, 0] > (0.3 * b[0]) ** 2 or abs(b[0]) > TRIALS[-2]:
        warn(
            "b1 is not known to 30%, so the errors of this fit are no guide; "
            "use more realizations, smaller triangles or fewer parameters"
        )
    elif others and others[0][0] - misfit < 4 * widening:
        warn(
            f"b1 = {others[0][1][0]:.3g} fits nearly as well as b1 = {b[0]:.3g}, which the errors "
            "do not show; use more realizations or fewer parameters"
        )
    return b, cov, correction * misfit, dof
