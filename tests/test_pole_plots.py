"""The maps and cuts that Multipole3PCF draws."""

import copy
import functools

import numpy
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from nbodykit_hermes import Ensemble, Multipole3PCF
from tests import mocks
from tests.analysis import fakes
from tests.test_plots import drawn

POLES = [(0, 0, 0), (2, 0, 2), (1, 1, 2)]
EDGES = [5, 10, 20, 30, 45]


@functools.cache
def measured():
    return Multipole3PCF(fakes.catalog(), EDGES, poles=POLES, method="direct", jackknife=4)


def scaled(table, column="zeta"):
    return table[column] * (table["r12"] * table["r13"]) ** 2 / 100**4


def axes():
    return Figure().subplots()


def test_a_map_has_r12_across_and_the_edges_of_the_bins():
    ax = measured().plot(axes(), pole=(2, 0, 2))
    (image,) = ax.collections
    assert_allclose(image.get_array().reshape(4, 4).T, scaled(measured().poles)[..., 1])
    assert_allclose(image.get_coordinates()[0, :, 0], EDGES)
    assert "r_{12}" in ax.get_xlabel() and "zeta_{202}" in ax.figure.axes[1].get_ylabel()


def test_theory_is_drawn_on_a_map_as_contours():
    theory = measured().predict(mocks.wiggly_power)
    theory["zeta"] = (theory["r12"] - 25) * 100**4 / (theory["r12"] * theory["r13"]) ** 2
    ax = measured().plot(axes(), {"a ramp": theory})
    contours = ax.collections[1]
    zero = contours.allsegs[list(contours.levels).index(0)]
    assert_allclose(numpy.concatenate(zero)[:, 0], 25)
    assert [text.get_text() for text in ax.get_legend().texts] == ["a ramp"]


@pytest.mark.parametrize(
    ("cut", "index", "side"),
    [
        ({"r12": 17}, (1, slice(None)), "r13"),
        ({"r13": 100}, (slice(None), 3), "r12"),
        ({"diagonal": True}, numpy.diag_indices(4), "r12"),
    ],
)
def test_cuts_with_errors_and_theory(cut, index, side):
    table, theory = measured().poles, measured().predict(mocks.wiggly_power)
    ax = measured().plot(axes(), mocks.wiggly_power, pole=(2, 0, 2), **cut)
    expected = scaled(table), scaled(table, "zeta_error"), scaled(theory)
    assert_allclose(drawn(ax), [each[..., 1][index] for each in expected])
    assert_allclose(ax.lines[0].get_xdata(), measured().window.r)
    assert side[1:] in ax.get_xlabel()


def test_a_cut_shows_all_poles_and_an_ensemble_its_scatter():
    other = copy.copy(measured())
    other.poles["zeta"] = 3 * other.poles["zeta"]
    ax = Ensemble([measured(), other]).plot(axes(), r12=25, label="mocks")
    zeta = scaled(measured().poles)[2, :, 0]
    assert_allclose(drawn(ax)[:2], [2 * zeta, 2**0.5 * abs(zeta)])
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == [rf"mocks, $\zeta_{{{name}}}$" for name in ("000", "202", "112")]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pole": (4, 0, 4)}, ValueError, "one of those measured"),
        ({"r12": 10, "diagonal": True}, ValueError, "give only one"),
        ({"theory": numpy.zeros((4, 4, 3))}, TypeError, "table with these bins"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        measured().plot(axes(), **options)


def map_of(values, **options):
    """The axes of a map whose colors, and contours, stand for these values [r12, r13]."""
    result = copy.copy(measured())
    table = result.poles
    table["zeta"] = values[..., None] * 100**4 / (table["r12"] * table["r13"]) ** 2
    return result.plot(Figure(layout="constrained").subplots(), {"itself": table}, **options)


RAMP = numpy.arange(16.0).reshape(4, 4)


@pytest.mark.parametrize(
    ("values", "limits", "pointed"),
    [
        (RAMP - 5 + 100 * numpy.eye(4), (-9, 9), "max"),
        (RAMP + 20, (21, 34), "both"),  # of one sign, so the colors need not reach zero
        (-1 - abs(RAMP - 6), (-9, -1), "min"),
        (0 * RAMP, (-1, 1), "neither"),
    ],
)
def test_only_the_diagonal_of_a_map_can_be_saturated(values, limits, pointed):
    image = map_of(values).collections[0]
    assert_allclose(image.get_clim(), limits)
    assert image.colorbar.extend == pointed


def test_a_map_keeps_the_users_scale():
    assert map_of(RAMP, vmin=-20, vmax=30).collections[0].get_clim() == (-20, 30)
    assert map_of(RAMP + 1, norm="log").collections[0].get_clim() == pytest.approx((1, 16))


def test_nothing_collides_on_a_map():
    ax = map_of(1e-7 * (RAMP - 5))
    ax.figure.draw_without_rendering()
    others = ax.get_legend(), ax.xaxis.label
    assert not any(each.get_window_extent().overlaps(ax.bbox) for each in others)
    boxes = [each.get_window_extent() for each in (*ax.texts, *others)]
    assert len(ax.texts) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert {text.get_text() for text in ax.texts} <= {"\N{MINUS SIGN}5", "0", "5"}
    assert ax.figure.axes[1].get_ylabel().startswith("$10^{7}$")
