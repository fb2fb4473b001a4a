"""Weighting by a covariance that was estimated from few realizations."""

from __future__ import annotations

from typing import Any

import numpy
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.special import ndtr, stdtrit

from .. import _checks
from ..windows._base import Array

TRUNCATED = ("mesh", "direct")  # the methods whose zeta ends at lmax
SAME = 1e-5  # values that are this close, relative to the largest, differ by rounding in f4


def compression(table: Any, modes: int | None, samples: Array) -> Array:
    """The matrix [bin, mode] that takes a table's column to the numbers that are compared.

    Q(theta) is projected on cos(n theta), for n below `modes`. The projection does not depend on
    the data, so Gaussian data stay Gaussian. Of the multipoles of a `Multipole3PCF`, those that
    repeat others in the `samples`, an array [realization, ...], are dropped.
    """
    bins = table.data.size
    if table.dims != ["theta"]:
        if modes is not None:
            raise ValueError("modes applies to tables over theta; leave it out")
        if "pole" in table.dims:
            return numpy.eye(bins)[:, distinct_poles(table, samples).ravel()]
        return numpy.eye(bins)
    if modes is None:
        # zeta has only lmax + 1 free numbers, so the covariance of more angles is singular.
        modes = table.attrs["lmax"] + 1 if table.attrs.get("method") in TRUNCATED else bins
    elif _checks.integer("modes", modes, 1) > bins:
        raise ValueError(f"modes={modes} exceeds the number of angles, {bins}")
    if modes >= bins:
        return numpy.eye(bins)
    return numpy.linalg.qr(chebvander(numpy.cos(table["theta"]), modes - 1))[0]


def distinct_poles(table: Any, samples: Array) -> NDArray[numpy.bool_]:
    """A mask [r12, r13, pole] that keeps each independent number of a `Multipole3PCF` once.

    With one catalog at the second and third vertices, zeta_{l1 l2 L}(r12, r13) is
    zeta_{l2 l1 L}(r13, r12), and a covariance that holds both is singular. For a cross-correlation,
    the `samples` [realization, r12, r13, pole] tell whether that is so.
    """
    keep = numpy.ones(table.shape, bool)
    poles = list(zip(*(table[name][0, 0].tolist() for name in ("l1", "l2", "L")), strict=True))
    for n, (l1, l2, L) in enumerate(poles):
        if (l2, l1, L) not in poles[: n + 1]:
            continue
        own = numpy.nan_to_num(samples[..., n])
        mirror = numpy.nan_to_num(samples[..., poles.index((l2, l1, L))]).swapaxes(1, 2)
        if not table.attrs.get("cross") or abs(own - mirror).max() <= SAME * abs(own).max():
            keep[:, :, n] = numpy.triu(keep[:, :, n]) if l1 == l2 else False
    return keep


def hartlap(realizations: int, numbers: int) -> float:
    """The factor that makes the inverse of an estimated covariance unbiased.

    It is (n - p - 2) / (n - 1) for n realizations of p numbers (Hartlap et al. 2007, A&A 464, 399).
    """
    if realizations < numbers + 3:
        raise ValueError(
            f"the covariance of {numbers} numbers needs at least {numbers + 3} realizations, but "
            f"there are {realizations}; add some or use as many jackknife regions, measure fewer "
            "bins, or in fit_bias pass a lower modes= for Q, or for multipoles a higher rmin= or "
            "cov=result.gaussian_cov(...)"
        )
    return (realizations - numbers - 2) / (realizations - 1)


def inflation(realizations: int, dof: int, misfit: float) -> float:
    """The factor by which noise in an estimated covariance raises the variance of a fit.

    The fit is a regression on the `dof` combinations of bins that the model leaves out. So, for
    Gaussian data and a linear model, its error follows Student's t exactly, at a scale that grows
    with `misfit`, the chi-square without Hartlap's factor.
    """
    left = realizations - 1 - dof
    return float((realizations - 1 + misfit) / left * stdtrit(left, ndtr(1.0)) ** 2)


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
