"""Weighting by a covariance that was estimated from few realizations."""

from __future__ import annotations

from typing import Any

import numpy
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from .. import _checks
from ..windows._base import Array

TRUNCATED = ("mesh", "direct")  # the methods whose zeta ends at lmax


def compression(table: Any, modes: int | None) -> Array:
    """The matrix [bin, mode] that takes a table's column to the numbers that are compared.

    Q(theta) is projected on cos(n theta), for n below `modes`. The projection does not depend on
    the data, so it leaves their distribution simple.
    """
    bins = table.data.size
    if table.dims != ["theta"]:
        if modes is not None:
            raise ValueError("modes applies to tables over theta; leave it out")
        return numpy.eye(bins)
    if modes is None:
        # zeta has only lmax + 1 free numbers, so the covariance of more angles is singular.
        modes = table.attrs["lmax"] + 1 if table.attrs.get("method") in TRUNCATED else bins
    elif _checks.integer("modes", modes, 1) > bins:
        raise ValueError(f"modes={modes} exceeds the number of angles, {bins}")
    if modes >= bins:
        return numpy.eye(bins)
    return numpy.linalg.qr(chebvander(numpy.cos(table["theta"]), modes - 1))[0]


def hartlap(realizations: int, numbers: int) -> float:
    """The factor that makes the inverse of an estimated covariance unbiased.

    It is (n - p - 2) / (n - 1) for n realizations of p numbers (Hartlap et al. 2007, A&A 464, 399).
    """
    if realizations < numbers + 3:
        raise ValueError(
            f"the covariance of {numbers} numbers needs at least {numbers + 3} realizations, but "
            f"there are {realizations}; add some or use as many jackknife regions, measure fewer "
            "bins, or for Q pass a lower modes="
        )
    return (realizations - numbers - 2) / (realizations - 1)


def covariance_of_mean(samples: Array) -> Array:
    """The covariance of the mean of `samples`, an array [realization, bin]."""
    deviations = samples - samples.mean(axis=0)
    return deviations.T @ deviations / (len(samples) * (len(samples) - 1))


def whiten(covariance: Array, values: Array) -> Array:
    """Decorrelate `values` and scale them to unit variance: L^-1 values, for covariance L L^T."""
    if not (numpy.isfinite(covariance).all() and numpy.isfinite(values).all()):
        raise ValueError("a realization or the model holds NaN or infinity; leave those bins out")
    try:
        factor = cholesky(covariance, lower=True)
        singular = (factor.diagonal() ** 2 < 1e-13 * covariance.diagonal()).any()
    except LinAlgError:
        singular = True
    if singular:
        raise ValueError(
            "the covariance is singular; check that the realizations are different catalogs, "
            "measure fewer bins, or for Q pass a lower modes="
        )
    return solve_triangular(factor, values, lower=True)
