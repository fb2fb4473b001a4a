"""Fits of the tree-level model: to multipoles, and to Q in redshift space."""

import copy
import functools

import numpy
import pytest
from numpy.testing import assert_allclose

from nbodykit_hermes import Ensemble, Multipole3PCF, fit_bias
from tests import mocks
from tests.analysis import fakes

POWER = mocks.wiggly_power
TRUTH = {"b1": 1.8, "b2": -0.5, "bs2": 0.4}
POLES = [(0, 0, 0), (1, 1, 0), (2, 0, 2), (0, 2, 2)]


@functools.cache
def measured():
    return Multipole3PCF(fakes.catalog(), [10, 20, 30, 40], poles=POLES, jackknife=40)


def realizations(count, f, symmetric=True, centered=False):
    """Theory plus independent noise, with the symmetry of an auto-correlation."""
    zeta = measured().predict(POWER, **TRUTH, f=f)["zeta"]
    noise = numpy.random.default_rng(3).normal(size=(count, *zeta.shape)) * 0.02 * zeta.std()
    if symmetric:
        noise = noise + noise.swapaxes(1, 2)[..., [0, 1, 3, 2]]
    return zeta + noise - centered * noise.mean(axis=0)


def ensemble(rows, cross=False):
    results = [copy.copy(measured()) for _ in rows]
    for result, row in zip(results, rows, strict=True):
        result.poles.data["zeta"] = row
        result.attrs["cross"] = cross
    return Ensemble(results)


def values(fit):
    return [fit.b1, fit.b2, fit.bs2]


@pytest.mark.parametrize("f", [0, 0.7])
def test_multipoles_give_back_their_bias(f):
    rows = realizations(150, f)
    tracer = ensemble(rows)
    fit = fit_bias(tracer, POWER, tidal=True, f=f)
    errors = numpy.array([fit.b1_error, fit.b2_error, fit.bs2_error])
    assert (abs(numpy.subtract(values(fit), [*TRUTH.values()])) < 3.5 * errors).all()
    assert fit.dof == 6 + 6 + 9 - 3
    assert 5 < fit.chi2 < 45
    assert tracer.chi2(fit.model) == (pytest.approx(fit.chi2), 21)

    # The errors are those of the Fisher matrix of the known noise, in which each repeat has half
    # the weight. The estimated covariance makes them 6% larger, give or take 6%.
    def zeta(**changes):
        return measured().predict(POWER, **{**TRUTH, **changes}, f=f)["zeta"]

    slopes = numpy.array(
        [(zeta(**{n: b + 1e-5}) - zeta()).ravel() / 1e-5 for n, b in TRUTH.items()]
    )
    fisher = len(rows) * slopes @ slopes.T / (4 * (0.02 * zeta().std()) ** 2)
    assert_allclose(errors, 1.06 * numpy.sqrt(numpy.linalg.inv(fisher).diagonal()), rtol=0.2)


def test_small_scales_and_the_diagonal_can_be_left_out():
    rows = realizations(30, 0.7, centered=True)
    rows[:, 0] += 1
    rows[:, 1:, 0] += 1
    rows[:, [1, 2], [1, 2]] += 1
    fit = fit_bias(ensemble(rows), POWER, tidal=True, f=0.7, rmin=20, skip_diagonals=1)
    assert_allclose(values(fit), [*TRUTH.values()], rtol=1e-5)
    assert fit.dof == 4 - 3


def test_a_jackknife_serves_as_the_realizations():
    rows, result = realizations(40, 0.7), copy.copy(measured())
    result.poles.data["zeta"] = rows.mean(axis=0)
    result.jackknife.data["zeta"] = (rows.sum(axis=0) - rows) / 39
    fit, expected = (fit_bias(each, POWER, f=0.7) for each in (result, ensemble(rows)))
    assert_allclose(values(fit), values(expected), rtol=1e-5)
    assert_allclose(fit.cov, expected.cov, rtol=1e-4)


@pytest.mark.parametrize(("symmetric", "numbers"), [(False, 36), (True, 21)])
def test_a_cross_correlation_keeps_all_its_independent_numbers(symmetric, numbers):
    tracer = ensemble(realizations(45, 0, symmetric, centered=True), cross=True)
    with pytest.warns(UserWarning, match="one bias"):
        fit = fit_bias(tracer, POWER, tidal=True)
    assert_allclose(values(fit), [*TRUTH.values()], rtol=1e-5)
    assert fit.dof == numbers - 3


def test_q_in_redshift_space():
    Q = fakes.q().predict(POWER, **TRUTH, f=0.7)["Q"]
    noise = fakes.noise(numpy.random.default_rng(1), 30, len(Q), 1e-3)
    tracer = fakes.ensemble(fakes.q(), "Q", Q + noise - noise.mean(axis=0))
    fit = fit_bias(tracer, POWER, tidal=True, f=0.7)
    assert_allclose(values(fit), [*TRUTH.values()], rtol=1e-4)
    assert_allclose(fit.model["Q"], Q, atol=1e-6)
    with pytest.raises(ValueError, match="linear P"):
        fit_bias(tracer, tracer, f=0.7)
    with pytest.raises(ValueError, match="apply to a Multipole3PCF"):
        fit_bias(tracer, POWER, rmin=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rmin": 50}, "leave no bins"),
        ({"modes": 3}, "modes applies"),
        ({"power": POWER}, "leave out power"),
        ({}, "at least 24 realizations"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit_bias(ensemble(realizations(5, 0)), POWER, **options)
