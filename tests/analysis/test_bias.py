import numpy
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.stats import norm, t

from nbodykit_hermes import FilteredCorrelation, TopHat, fit_bias, linear_bias, theory
from tests import mocks
from tests.analysis import fakes

POWER = mocks.wiggly_power
TRIALS = 500  # which measure a coverage of 68% to 2.1%, and one of 95% to 1%


def assert_covers(pulls, freedom=numpy.inf):
    """One error bar covers 68%. Two cover a little under 95%, as Student's t has it."""
    within = [(abs(numpy.array(pulls)) < n).mean(axis=0) for n in (1, 2)]
    print("within 1 and 2 sigma:", *within, "mean pull:", numpy.mean(pulls, axis=0).round(2))
    assert_allclose(within[0], 0.683, atol=0.06)
    assert_allclose(within[1], 1 - 2 * t.sf(2 * t.ppf(0.8413, freedom), freedom), atol=0.035)
    # b1 is one over a slope that is known to 10%, which alone skews the pulls by 0.1 to 0.2.
    assert_allclose(numpy.mean(pulls, axis=0), 0, atol=0.3)


@pytest.mark.parametrize(
    ("count", "matter_count", "shared"),
    [
        pytest.param(14, 0, 0, marks=pytest.mark.slow),
        pytest.param(40, 0, 0, marks=pytest.mark.slow),
        pytest.param(20, 20, 0.5, marks=pytest.mark.slow),
        pytest.param(20, 30, 0, marks=pytest.mark.slow),
    ],
    ids=["few", "many", "paired", "independent"],
)
@pytest.mark.filterwarnings("ignore:Q of the matter is noisier")
def test_fit_covers_known_bias(count, matter_count, shared):
    random, template, (b1, b2) = numpy.random.default_rng(count), fakes.q(), (1.6, -0.4)
    matter, pulls, chi2 = template.predict(POWER), [], []
    Q = matter["Q"].copy()
    for _ in range(TRIALS):
        cosmic = fakes.noise(random, count, 8, shared)
        rows = (Q + cosmic + b2 / b1) / b1 + fakes.noise(random, count, 8, 0.1)
        if matter_count:
            own = fakes.noise(random, matter_count, 8, 0.2)
            matter = fakes.ensemble(template, "Q", Q + own + (cosmic if shared else 0))
        fit = fit_bias(fakes.ensemble(template, "Q", rows), matter)
        pulls.append([(fit.b1 - b1) / fit.b1_error, (fit.b2 - b2) / fit.b2_error])
        chi2.append(fit.chi2)
    assert_covers(pulls, count - 7)
    assert fit.b1_error < 0.15 and fit.dof == 6
    assert numpy.mean(chi2) == pytest.approx(6, rel=0.35)


def test_tidal_term():
    random, template, truth = numpy.random.default_rng(2), fakes.q(), (1.8, 0.5, -0.6)
    Q = template.predict(POWER, *truth)["Q"]
    tracer = fakes.ensemble(template, "Q", Q + fakes.noise(random, 40, 8, 0.002))
    fit = fit_bias(tracer, POWER, tidal=True)
    errors = numpy.array([fit.b1_error, fit.b2_error, fit.bs2_error])
    assert (abs(numpy.subtract([fit.b1, fit.b2, fit.bs2], truth)) < 3 * errors).all()
    assert errors.max() < 0.04 and fit.dof == 5
    assert_allclose(fit.model["Q"], Q, atol=0.003)
    given = fit_bias(tracer, template.predict(POWER), tidal=True, power=POWER)
    assert given.bs2 == pytest.approx(fit.bs2)
    assert fit_bias(tracer, POWER).b1 > 1.05 * truth[0]  # the paper's excess


@pytest.mark.parametrize("tidal", [False, True])
def test_fit_against_scipy(tidal):
    count, template = 25, fakes.q()
    matter = template.predict(POWER)["Q"]
    local, tide = (template.predict(POWER, **{b: 1})["Q"] - matter for b in ("b2", "bs2"))

    def model(_, b1, b2, bs2=0):
        return (matter + (b2 * (local if tidal else 1) + bs2 * tide) / b1) / b1

    truth = (1.8, 0.5, -0.6)[: 2 + tidal]
    rows = model(None, *truth) + fakes.noise(numpy.random.default_rng(7), count, 8, 0.02)
    fit = fit_bias(fakes.ensemble(template, "Q", rows), POWER, tidal=tidal)

    mean, of_mean = rows.mean(axis=0), numpy.cov(rows.T) / count
    best, cov = curve_fit(model, numpy.arange(8), mean, truth, of_mean, absolute_sigma=True)
    residual, left = mean - model(None, *best), count - 1 - (8 - len(truth))
    misfit = residual @ numpy.linalg.solve(of_mean, residual)
    cov *= (count - 1 + misfit) / left * t.ppf(norm.cdf(1), left) ** 2  # the covariance is noisy
    assert_allclose([fit.b1, fit.b2, fit.bs2][: len(best)], best, rtol=1e-5)
    assert_allclose(fit.cov, cov, rtol=1e-4)
    errors = [fit.b1_error, fit.b2_error, fit.bs2_error][: len(best)]
    assert_allclose(errors, cov.diagonal() ** 0.5, rtol=1e-4)
    assert fit.chi2 == pytest.approx(misfit * (count - 8 - 2) / (count - 1))
    assert_allclose(fit.model["Q"], model(None, *best), atol=1e-6)


def test_more_angles_than_multipoles():
    """Twenty angles of a zeta with ten multipoles have a singular covariance."""
    random, template = numpy.random.default_rng(3), fakes.q(20)
    assert template.attrs["lmax"] == 9
    matter = template.predict(POWER)
    waves = numpy.cos(numpy.arange(10)[:, None] * matter["theta"])
    rows = (matter["Q"] + 0.25) / 2 + 0.02 * random.normal(size=(30, 10)) @ waves
    for modes, dof in ((None, 8), (5, 3)):
        fit = fit_bias(fakes.ensemble(template, "Q", rows), matter, modes=modes)
        assert fit.dof == dof
        assert abs(fit.b1 - 2) < 3 * fit.b1_error < 0.1


def test_warns_of_noisy_matter_and_of_another_mesh():
    random, template = numpy.random.default_rng(6), fakes.q()
    Q = template.predict(POWER)["Q"]
    tracer, matter = (
        fakes.ensemble(template, "Q", Q + fakes.noise(random, 30, 8, s)) for s in (0.1, 0.4)
    )
    with pytest.warns(UserWarning, match="noisier"):
        fit_bias(tracer, matter)
    with pytest.warns(UserWarning, match="no guide"):
        fit_bias(fakes.ensemble(template, "Q", Q + fakes.noise(random, 30, 8, 5)), POWER)
    with pytest.warns(UserWarning, match="differ in Nmesh"):
        linear_bias(
            fakes.xi(), FilteredCorrelation(fakes.catalog(), Nmesh=40, window=fakes.xi().window)
        )


@pytest.mark.filterwarnings("ignore:some results are identical")
def test_fit_refuses_what_it_cannot_do():
    random, template = numpy.random.default_rng(4), fakes.q()
    tracer = fakes.ensemble(template, "Q", fakes.noise(random, 10, 8, 1))
    matter = template.predict(POWER)
    for arguments, options, message in [
        ((tracer, matter), {}, "needs at least 11 realizations, but there are 10"),
        ((template, matter), {}, "but there are 1;"),
        ((fakes.ensemble(template, "Q", [matter["Q"]] * 12), matter), {}, "singular"),
        ((tracer, matter), {"modes": 1}, "cannot tell 2 parameters apart"),
        ((tracer, matter), {"tidal": True}, "power="),
        ((tracer, matter), {"power": POWER}, "tidal=True"),
        ((tracer, theory.three_point(POWER, 20, 40, 8)), {}, "differ in filter"),
        ((tracer, fakes.q(20)), {}, "not over the same theta"),
        ((tracer, matter["Q"]), {}, "matter must be"),
        ((fakes.xi(), matter), {}, "Ensemble of TriSphere3PCF"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            fit_bias(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("matter_count", [30, 45], ids=["paired", "independent"])
def test_linear_bias_covers_known_bias(matter_count):
    random, template, pulls = numpy.random.default_rng(5), fakes.xi(), []
    for _ in range(TRIALS):
        matter = 1 + fakes.noise(random, matter_count, 4, 0.1)
        traced = matter if matter_count == 30 else 1 + fakes.noise(random, 30, 4, 0.1)
        rows = 1.5**2 * traced + fakes.noise(random, 30, 4, 0.1)
        bias = linear_bias(*(fakes.ensemble(template, "corr", each) for each in (rows, matter)))
        pulls.append((bias["b1"] - 1.5) / bias["b1_error"])
    assert_covers(pulls)


@pytest.mark.parametrize("matter_count", [12, 17], ids=["paired", "independent"])
def test_linear_bias_propagates_the_errors_of_both_means(matter_count):
    random = numpy.random.default_rng(8)
    matter = 1 + fakes.noise(random, matter_count, 4, 0.1)
    tracer = 3 * matter[:12] + fakes.noise(random, 12, 4, 0.1)
    bias = linear_bias(*(fakes.ensemble(fakes.xi(), "corr", each) for each in (tracer, matter)))
    b1 = numpy.sqrt(tracer.mean(axis=0) / matter.mean(axis=0))
    a, b = (each / each.mean(axis=0) - 1 for each in (tracer, matter))
    variance = sum(each.var(axis=0, ddof=1) / len(each) for each in (a, b))
    if matter_count == 12:
        variance -= 2 * (a * b).sum(axis=0) / (12 * 11)
    assert_allclose(bias["b1"], b1)
    assert_allclose(bias["b1_error"], b1 * numpy.sqrt(variance) / 2)


def test_linear_bias_takes_its_error_from_a_jackknife():
    xi = FilteredCorrelation(fakes.catalog(), Nmesh=64, edges=[12, 18, 24], jackknife=8)
    bias = linear_bias(xi, POWER)
    relative = xi.corr["corr_error"] / xi.corr["corr"]
    assert_allclose(bias["b1_error"] / bias["b1"], relative / 2, equal_nan=False)


def test_linear_bias_of_one_result():
    xi = fakes.xi().predict(POWER, b1=2)["corr"] * [1, 1, 1, -1]
    (result,) = fakes.ensemble(fakes.xi(), "corr", [xi]).results
    bias = linear_bias(result, POWER)
    assert_allclose(bias["b1"], [2, 2, 2, numpy.nan])
    assert numpy.isnan(bias["b1_error"]).all()
    other = FilteredCorrelation(fakes.catalog(), Nmesh=32, window=result.window, filter=TopHat(8))
    with pytest.raises(ValueError, match="differ in filter"):
        linear_bias(result, other)
