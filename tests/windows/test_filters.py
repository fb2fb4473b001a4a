import dataclasses
import pickle

import nbodykit.filters
import numpy
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from nbodykit_hermes import Gaussian, TopHat
from nbodykit_hermes.windows._filters import as_filter

FILTERS = [TopHat(5), Gaussian(3)]


def moment(filter, function):
    return quad(lambda s: 4 * numpy.pi * s**2 * filter.profile(s) * function(s), 0, filter.reach)[0]


@pytest.mark.parametrize("filter", FILTERS, ids=repr)
@pytest.mark.parametrize("k", [0, 1e-6, 0.019, 0.021, 0.3, 1.7])
def test_fourier_is_the_transform_of_the_profile(filter, k):
    expected = moment(filter, lambda s: numpy.sinc(k * s / numpy.pi))
    assert filter.fourier(k) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("kind", [TopHat, Gaussian])
def test_means_what_the_nbodykit_filter_means(kind):
    theirs = getattr(nbodykit.filters, kind.__name__)(4.0)
    k = list(numpy.random.default_rng(0).uniform(-1, 1, (3, 50)))
    assert as_filter(theirs) == kind(4)
    assert_allclose(kind(4)(k, numpy.ones(50)), theirs.filter(k, numpy.ones(50)), atol=1e-12)


@pytest.mark.parametrize("filter", FILTERS, ids=repr)
def test_samples_follow_the_profile(filter):
    x = filter._sample(numpy.random.default_rng(1).random((200_000, 3)))
    variance = moment(filter, lambda s: s**2 / 3)
    assert_allclose(x.T @ x / len(x), variance * numpy.eye(3), atol=0.012 * variance)
    assert filter._blur**2 == pytest.approx(variance, rel=1e-4)


def test_is_an_immutable_value():
    assert TopHat(5) == TopHat(5.0) == pickle.loads(pickle.dumps(TopHat(5)))
    assert len({TopHat(5), TopHat(5.0), Gaussian(5), TopHat(6)}) == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        TopHat(5).r = 6


@pytest.mark.parametrize("r", [0, -1, numpy.nan, [1, -2], "5", None])
def test_refuses_a_bad_radius(r):
    with pytest.raises((TypeError, ValueError), match="r of TopHat"):
        TopHat(r)
