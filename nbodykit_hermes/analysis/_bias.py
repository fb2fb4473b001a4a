"""The bias of a tracer against the matter, from two and from three points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy
from nbodykit.binned_statistic import BinnedStatistic

from .. import _checks
from .._checks import warn
from .._plots._errors import checked_cov
from .._tables import table_like
from ..algorithms import FilteredCorrelation, Multipole3PCF, TriSphere3PCF
from ..algorithms._result import Result
from ..windows._base import Array
from ._compare import difference, require_same_bins, require_same_statistic
from ._covariance import compression, covariance_of_mean, hartlap, inflation, whiten
from ._ensemble import Ensemble
from ._tree_fit import fit_tree_level
from ._tree_models import multipole_model, q_model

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


def _ensemble_of(tracer: Any, *kinds: type[Result]) -> Ensemble:
    ensemble = Ensemble([tracer]) if isinstance(tracer, Result) else tracer
    if not (
        isinstance(ensemble, Ensemble)
        and isinstance(ensemble.results[0], kinds)
        and ensemble._table == ensemble.results[0]._main_tables[0]
    ):
        names = " or of ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"tracer must be an Ensemble of {names}, not {tracer!r}")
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
        The best fit in every bin, with the column ``Q``, or ``zeta`` for multipoles. ``plot`` takes
        it as its theory.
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
    tracer: Any,
    matter: Any,
    *,
    tidal: bool = False,
    power: Any = None,
    modes: int | None = None,
    f: float = 0,
    rmin: float = 0,
    skip_diagonals: int = 0,
    cov: Any = None,
) -> BiasFit:
    """Fit b1, b2 and, if asked, bs2 to a three-point function, with the tracer's covariance.

    For Q in real space the model is Q_tracer = (Q_matter + b2 / b1 + Q_tidal bs2 / b1) / b1. For Q
    in redshift space, and for the zeta of a `Multipole3PCF`, it is the tree level of ``predict``.

    Parameters
    ----------
    tracer : Ensemble of TriSphere3PCF or of Multipole3PCF, or one such result
        One result needs a jackknife, or `cov`.
    matter : Ensemble, TriSphere3PCF, a predicted table, or the linear P(k)
        An ensemble or a jackknife brings its own noise, and is paired in order with one of equal
        length. The others are taken as exact. With `f` or `cov`, and for multipoles, give a P(k).
    tidal : bool
        Fit bs2 too. The terms of b2 and bs2 are then those of ``predict``, with the filters.
    power : callable
        The linear P(k) for Q_tidal, if `matter` is not that.
    modes : int
        Compare only this many of the cosine modes of Q(theta), which needs fewer realizations. By
        default all angles are used, or ``lmax + 1`` modes where that is all that zeta has.
    f : float
        The growth rate of a measurement in redshift space. It is held fixed.
    rmin : float
        For multipoles, leave out the bins whose mean r12 or r13 is below this.
    skip_diagonals : int
        For multipoles, 1 leaves out the bins with r12 = r13, 2 their neighbors too, and so on.
    cov : array
        The covariance of one realization in all the bins, such as ``gaussian_cov`` gives. It takes
        the place of the tracer's own, and is taken as exact.
    """
    tracer = _ensemble_of(tracer, TriSphere3PCF, Multipole3PCF)
    tidal, f = _checks.flag("tidal", tidal), _checks.number("f", f)
    cuts = _checks.number("rmin", rmin), _checks.integer("skip_diagonals", skip_diagonals, 0)
    binned = isinstance(tracer.results[0], Multipole3PCF)
    if not binned:
        if tracer.mean.dims != ["theta"]:
            raise ValueError("fit_bias takes one pair of sides; choose it with pick(r12, r13)")
        if any(cuts):
            raise ValueError("rmin and skip_diagonals apply to a Multipole3PCF; leave them out")
        if not f and cov is None:
            return _fit_to_matter(tracer, matter, tidal, power, modes)
    elif modes is not None:
        raise ValueError("modes applies to Q(theta); choose multipoles by rmin and skip_diagonals")

    if not callable(matter):
        raise ValueError(
            "with f or cov, and for multipoles, the model is tree level; pass the linear P(k)"
        )
    if power is not None:
        raise ValueError("matter is the linear P(k) here; leave out power")
    if tracer.attrs.get("cross"):
        warn("this is a cross-correlation, but it is fitted with one bias for all three tracers")
    column = "zeta" if binned else "Q"
    rows = _rows(tracer, column) if cov is None else tracer.samples(column)
    cov = None if cov is None else checked_cov(cov, tracer.mean.data.size)
    if binned:
        model = multipole_model(tracer, rows, matter, f, cov, *cuts)
    else:
        model = q_model(tracer, rows, matter, f, cov, modes)
    b, errors, chi2, dof = fit_tree_level(*model, parameters=2 + tidal)
    return _bias_fit(b, errors, chi2, dof, tracer.predict(matter, *b.tolist(), f=f))


def _bias_fit(b: Array, cov: Array, chi2: float, dof: int, model: BinnedStatistic) -> BiasFit:
    """The result, for the values `b` of two or three parameters."""
    (b1, b2, bs2), (e1, e2, e3) = ([*v.tolist(), 0.0][:3] for v in (b, numpy.sqrt(cov.diagonal())))
    model.attrs.update(b1=b1, b2=b2, bs2=bs2)
    return BiasFit(b1, b2, bs2, e1, e2, e3, cov, float(chi2), dof, model)


def _fit_to_matter(
    tracer: Ensemble, matter: Any, tidal: bool, power: Any, modes: int | None
) -> BiasFit:
    """The fit of Q in real space, which is linear in Q of the matter, whether measured or not."""
    samples = _samples(tracer, matter, "Q")
    templates = [samples.matter.mean(axis=0), numpy.ones(tracer.mean.shape)]
    if tidal:
        templates[1:] = _predicted_templates(tracer, matter if power is None else power)
    elif power is not None:
        raise ValueError("power serves the tidal term only; pass tidal=True, or pass it as matter")

    basis = compression(tracer.mean, modes, samples.tracer)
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
    cov = numpy.linalg.inv(weighted.T @ weighted) * inflation(count, dof, misfit)

    if cov[0, 0] > (0.3 * x[0]) ** 2:
        warn(
            "1 / b1 is not known to 30%, so the errors of this fit are no guide; "
            "use more realizations, smaller triangles or fewer parameters"
        )
    b = numpy.append(x[0], x[1:]) / x[0] ** 2
    jacobian = numpy.eye(parameters) / x[0] ** 2
    jacobian[:, 0] = numpy.append(-b[0], -2 * b[1:]) / x[0]
    columns = {"theta": tracer.mean["theta"], "Q": x @ templates}
    model = table_like(tracer.mean, columns, tracer.attrs)
    return _bias_fit(b, jacobian @ cov @ jacobian.T, chi2, dof, model)


def _predicted_templates(tracer: Ensemble, power: Any) -> list[Array]:
    """What b2 = 1 and bs2 = 1 add to Q. With filters, the first is only roughly 1."""
    if not callable(power):
        raise ValueError("the tidal term is predicted from the linear P(k); pass it as power=")
    matter = tracer.predict(power)["Q"]
    return [tracer.predict(power, **{name: 1})["Q"] - matter for name in ("b2", "bs2")]
