"""The bias of a tracer against the matter, from two and from three points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy
from nbodykit.binned_statistic import BinnedStatistic
from scipy.special import ndtr, stdtrit

from .. import _checks
from .._checks import warn
from .._tables import table_like
from ..algorithms import FilteredCorrelation, TriSphere3PCF
from ..algorithms._result import Result
from ..windows._base import Array
from ._compare import difference, require_same_bins, require_same_statistic
from ._covariance import compression, covariance_of_mean, hartlap, whiten
from ._ensemble import Ensemble

REWEIGHTINGS = 20  # each shrinks the change of the fit by about its relative error


class _Samples(NamedTuple):
    """Rows of realizations of the tracer and of the matter. One row of matter is taken as exact."""

    tracer: Array
    matter: Array

    def _parts(self, slope: Array | float) -> list[Array]:
        """Independent sets of rows, whose means add up to that of tracer - slope * matter.

        Equal numbers of rows are paired, so that the cosmic variance that they share cancels.
        """
        parts = [self.tracer, -slope * self.matter]
        return [parts[0] + parts[1]] if len(self.matter) in (1, len(self.tracer)) else parts

    def covariance(self, slope: Array | float) -> Array:
        """That of the mean of tracer - slope * matter."""
        return numpy.sum([covariance_of_mean(rows) for rows in self._parts(slope)], axis=0)

    def realizations(self, slope: float) -> int:
        """The size of one ensemble whose covariance is as noisy, by Welch's rule for matrices."""
        total, noise = self.covariance(slope), 0.0
        for rows in self._parts(slope):
            share = numpy.linalg.solve(total, covariance_of_mean(rows))
            noise += ((share @ share).trace() + share.trace() ** 2) / (len(rows) - 1)
        return 1 + round(len(total) * (len(total) + 1) / noise)


def _ensemble_of(tracer: Any, kind: type[Result]) -> Ensemble:
    ensemble = Ensemble([tracer]) if isinstance(tracer, Result) else tracer
    if not (
        isinstance(ensemble, Ensemble)
        and isinstance(ensemble.results[0], kind)
        and ensemble._table == "corr"
    ):
        raise TypeError(f"tracer must be an Ensemble of {kind.__name__}, not {tracer!r}")
    return ensemble


def _rows(ensemble: Ensemble, column: str) -> Array:
    """The realizations. For one result with a jackknife, pseudo-values with its covariance."""
    rows, jackknife = ensemble.samples(column), getattr(ensemble.results[0], "jackknife", None)
    if len(rows) > 1 or jackknife is None:
        return rows
    without = jackknife[column]
    return rows - (len(without) - 1) * (without - without.mean(axis=0))


def _samples(tracer: Ensemble, matter: Any, column: str) -> _Samples:
    if isinstance(matter, Result):
        matter = Ensemble([matter])
    elif callable(matter):
        matter = tracer.predict(matter)
    table = matter.mean if isinstance(matter, Ensemble) else matter
    require_same_bins("matter", table, tracer.mean)
    require_same_statistic("matter", table, tracer.results[0])
    if found := difference(table.attrs, tracer.attrs, ("BoxSize", "Nmesh", "wavelet")):
        message = f"the matter and the tracer differ in {found}, and so do their mesh errors"
        warn(message)
    rows = _rows(matter, column) if isinstance(matter, Ensemble) else table[column][None]
    return _Samples(_rows(tracer, column), rows)


def linear_bias(tracer: Any, matter: Any) -> BinnedStatistic:
    """b1(r) = sqrt(xi of the tracer / xi of the matter), from their means.

    Parameters
    ----------
    tracer : Ensemble of FilteredCorrelation, or one of them
    matter : the same, a predicted table, or a function P(k)
        Ensembles of equal length are paired in order.

    Returns
    -------
    BinnedStatistic
        Columns ``r``, ``b1`` and ``b1_error``, the error of the mean. b1 is NaN where the ratio is
        not positive, and its error is NaN for a single realization with no jackknife.
    """
    tracer = _ensemble_of(tracer, FilteredCorrelation)
    if tracer.mean.dims != ["r"]:
        raise ValueError("linear_bias compares xi(r); measure with mode='1d' and a radial window")
    samples = _samples(tracer, matter, "corr")
    xi_tracer, xi_matter = (rows.mean(axis=0) for rows in samples)
    with numpy.errstate(divide="ignore", invalid="ignore"):
        ratio = xi_tracer / xi_matter
        b1 = numpy.sqrt(ratio)
        error = numpy.sqrt(samples.covariance(ratio).diagonal()) / abs(2 * b1 * xi_matter)
    columns = {"r": tracer.mean["r"], "b1": b1, "b1_error": error}
    return table_like(tracer.mean, columns, tracer.attrs)


@dataclass(frozen=True, eq=False)
class BiasFit:
    """What `fit_bias` returns.

    Attributes
    ----------
    b1, b2, bs2, b1_error, b2_error, bs2_error : float
        The errors are 68% intervals for the ensemble's mean, and widen if the fit is poor. Unless
        it was fitted, bs2 is 0 +- 0.
    cov : array
        The covariance of (b1, b2), or of (b1, b2, bs2).
    chi2, dof
        The Hartlap-corrected chi-square of the best fit, and its degrees of freedom.
    model : BinnedStatistic
        The best fit, with the columns ``theta`` and ``Q``; ``plot`` takes it as its theory.
    """

    b1: float
    b2: float
    bs2: float
    b1_error: float
    b2_error: float
    bs2_error: float
    cov: Array
    chi2: float
    dof: int
    model: BinnedStatistic

    def __repr__(self) -> str:
        values = [
            f"{name} = {getattr(self, name):.3f} +- {getattr(self, name + '_error'):.3f}"
            for name in ("b1", "b2", "bs2")[: len(self.cov)]
        ]
        return f"BiasFit({', '.join(values)}, chi2 / dof = {self.chi2:.1f} / {self.dof})"


def fit_bias(
    tracer: Any, matter: Any, *, tidal: bool = False, power: Any = None, modes: int | None = None
) -> BiasFit:
    """Fit Q_tracer = (Q_matter + b2 / b1 + Q_tidal bs2 / b1) / b1, with the tracer's covariance.

    Parameters
    ----------
    tracer : Ensemble of TriSphere3PCF, or one of them with a jackknife
    matter : Ensemble, TriSphere3PCF, a predicted table, or the linear P(k)
        An ensemble or a jackknife brings its own noise, and is paired in order with one of equal
        length. The others are taken as exact.
    tidal : bool
        Fit bs2 too. The terms of b2 and bs2 are then those of ``predict``, with the filters.
    power : callable
        The linear P(k) for Q_tidal, if `matter` is not that.
    modes : int
        Compare only this many of the cosine modes of Q(theta), which needs fewer realizations. By
        default all angles are used, or ``lmax + 1`` modes where that is all that zeta has.
    """
    tracer = _ensemble_of(tracer, TriSphere3PCF)
    if tracer.mean.dims != ["theta"]:
        raise ValueError("fit_bias takes one pair of sides; choose it with pick(r12, r13)")
    samples = _samples(tracer, matter, "Q")
    templates = [samples.matter.mean(axis=0), numpy.ones(tracer.mean.shape)]
    if _checks.flag("tidal", tidal):
        templates[1:] = _predicted_templates(tracer, matter if power is None else power)
    elif power is not None:
        raise ValueError("power serves the tidal term only; pass tidal=True, or pass it as matter")

    basis = compression(tracer.mean, modes)
    samples = _Samples(samples.tracer @ basis, samples.matter @ basis)
    design = (templates @ basis).T
    numbers, parameters = design.shape
    if numpy.linalg.matrix_rank(design) < parameters:
        raise ValueError(
            f"{numbers} modes of this Q cannot tell {parameters} parameters apart; "
            "use more angles or modes"
        )
    hartlap(len(samples.tracer), numbers)  # refuses too few realizations

    # The model is linear in x = (1, b2 / b1, bs2 / b1) / b1, but the covariance depends on x[0].
    system = numpy.column_stack([design, samples.tracer.mean(axis=0)])
    x = numpy.linalg.lstsq(design, system[:, -1], rcond=None)[0]
    for _ in range(REWEIGHTINGS):
        whitened = whiten(samples.covariance(x[0]), system)
        weighted, data = whitened[:, :-1], whitened[:, -1]
        x = numpy.linalg.lstsq(weighted, data, rcond=None)[0]
    if samples.covariance(x[0]).trace() > 3 * covariance_of_mean(samples.tracer).trace():
        warn(
            "Q of the matter is noisier than the tracer's, which raises b1; "
            "use more realizations of the matter, or its predicted Q"
        )
    count, misfit = samples.realizations(x[0]), ((data - weighted @ x) ** 2).sum()
    dof = numbers - parameters
    chi2 = float(hartlap(count, numbers) * misfit)
    cov = numpy.linalg.inv(weighted.T @ weighted) * _inflation(count, dof, misfit)

    if cov[0, 0] > (0.3 * x[0]) ** 2:
        warn(
            "1 / b1 is not known to 30%, so the errors of this fit are no guide; "
            "use more realizations, smaller triangles or fewer parameters"
        )
    b = numpy.append(x[0], x[1:]) / x[0] ** 2
    jacobian = numpy.eye(parameters) / x[0] ** 2
    jacobian[:, 0] = numpy.append(-b[0], -2 * b[1:]) / x[0]
    cov = jacobian @ cov @ jacobian.T
    (b1, b2, bs2), (e1, e2, e3) = ([*v.tolist(), 0.0][:3] for v in (b, numpy.sqrt(cov.diagonal())))
    columns = {"theta": tracer.mean["theta"], "Q": x @ templates}
    model = table_like(tracer.mean, columns, {**tracer.attrs, "b1": b1, "b2": b2, "bs2": bs2})
    return BiasFit(b1, b2, bs2, e1, e2, e3, cov, chi2, dof, model)


def _predicted_templates(tracer: Ensemble, power: Any) -> list[Array]:
    """What b2 = 1 and bs2 = 1 add to Q. With filters, the first is only roughly 1."""
    if not callable(power):
        raise ValueError("the tidal term is predicted from the linear P(k); pass it as power=")
    matter = tracer.predict(power)["Q"]
    return [tracer.predict(power, **{name: 1})["Q"] - matter for name in ("b2", "bs2")]


def _inflation(count: int, dof: int, misfit: float) -> float:
    """What noise in a covariance from `count` realizations does to the variance of a fit.

    The fit is a regression on the `dof` combinations of bins that the model leaves out. So, for
    Gaussian data, its error follows Student's t exactly, at a scale that grows with the `misfit`.
    """
    left = count - 1 - dof
    return float((count - 1 + misfit) / left * stdtrit(left, ndtr(1.0)) ** 2)
