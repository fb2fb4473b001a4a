import logging

import nbodykit.filters
import numpy
import pytest
from nbodykit.algorithms import FFTPower
from nbodykit.source.catalog import ArrayCatalog
from nbodykit.source.mesh import BigFileMesh
from numpy.testing import assert_allclose, assert_array_equal

from nbodykit_hermes import DaubechiesMesh, Gaussian, TopHat
from tests import mocks

BOX = numpy.array([100.0, 80.0, 130.0])
POINTS = mocks.thomas(300, 10, 4, BOX, seed=1)


def wave(k, points=40):
    """A lattice of objects whose Value is 1 + cos(k x), and so is their field."""
    position = (numpy.indices((points,) * 3).reshape(3, -1).T + 0.3) / points * BOX
    return mocks.catalog(position, BOX, Value=1 + numpy.cos(position @ k))


@pytest.mark.parametrize("wavelet", ["db1", "db2", "db3", "db10"])
@pytest.mark.parametrize("Nmesh", [(16, 9, 21), 4])
def test_mean_is_one(wavelet, Nmesh):
    field = DaubechiesMesh(mocks.catalog(POINTS, BOX), Nmesh, wavelet=wavelet, dtype="f8").compute()
    assert_array_equal(field.Nmesh, Nmesh)
    assert field.value.dtype == "f8"
    assert field.cmean() == pytest.approx(1, abs=1e-9)


def test_db1_is_nearest_grid_point_with_nbodykit_columns():
    weight, value, keep = numpy.random.default_rng(0).random((3, len(POINTS)))
    cat = mocks.catalog(POINTS, BOX, Weight=weight, Value=value - 0.3, Selection=keep < 0.7)
    ours = DaubechiesMesh(cat, (16, 9, 21), wavelet="db1", dtype="f8").compute()
    theirs = cat.to_mesh((16, 9, 21), resampler="nearest", dtype="f8").compute()
    assert_allclose(ours, theirs, atol=1e-12)
    for name in ("N", "W", "W2", "shotnoise", "num_per_cell"):
        assert ours.attrs[name] == pytest.approx(theirs.attrs[name])


@pytest.mark.parametrize("wavelet", ["db2", "db6"])
def test_power_agrees_with_nbodykit_at_low_k(wavelet):
    cat = mocks.catalog(mocks.thomas(3000, 10, 8, 400, seed=2), 400)
    ours = DaubechiesMesh(cat, 64, wavelet=wavelet)
    ordinary = cat.to_mesh(64, resampler="tsc", compensated=True, interlaced=True)
    bins = {"mode": "2d", "Nmu": 2, "kmin": 0.01, "kmax": 0.11, "dk": 0.03}  # to k_Nyquist / 5
    expected = FFTPower(ordinary, **bins).power
    alone, crossed = FFTPower(ours, **bins).power, FFTPower(ours, second=ordinary, **bins).power
    assert_allclose(alone["power"], expected["power"], rtol=0.01)
    assert_allclose(crossed["power"], expected["power"], rtol=0.01)
    assert alone.attrs["shotnoise"] == pytest.approx(expected.attrs["shotnoise"])


def test_modes_have_no_phase():
    k = 2 * numpy.pi / BOX * [1, 1, 1]
    modes = DaubechiesMesh(wave(k, 64), 32, dtype="f8").compute(mode="complex")
    assert modes[1, 1, 1] == pytest.approx(0.5, abs=2e-3)  # half a cell off would give 0.15j


@pytest.mark.parametrize("filter", [TopHat(15), Gaussian(9)], ids=repr)
def test_filtered_wave_read_anywhere(filter):
    k = 2 * numpy.pi / BOX * [1, -1, 2]
    mesh = DaubechiesMesh(wave(k, 96), 32, wavelet="db4")
    x = (mocks.poisson(500, 3, seed=3) - 1) * BOX
    damping = filter.fourier(numpy.linalg.norm(k))
    assert_allclose(mesh.filtered(filter).readout(x), 1 + damping * numpy.cos(x @ k), atol=3e-3)
    twice = mesh.filtered(filter).filtered(filter)
    assert_allclose(twice.readout(x), 1 + damping**2 * numpy.cos(x @ k), atol=3e-3)
    assert_allclose(mesh.readout(x), 1 + numpy.cos(x @ k), atol=0.02)


def test_filtered_field_is_a_sum_over_objects():
    cat = mocks.catalog(POINTS, BOX)
    mesh = DaubechiesMesh(cat, (64, 50, 80)).filtered(nbodykit.filters.Gaussian(8))
    d = numpy.linalg.norm((POINTS[:200, None] - POINTS + BOX / 2) % BOX - BOX / 2, axis=-1)
    expected = Gaussian(8).profile(d).mean(axis=1) * BOX.prod()
    assert_allclose(mesh.readout(cat["Position"][:200]), expected, rtol=0.015)


def test_is_a_mesh_source(tmp_path):
    mesh = DaubechiesMesh(mocks.catalog(POINTS, BOX), 16).filtered(TopHat(10))
    field = mesh.compute().value
    assert_allclose(mesh.preview(axes=[0, 1]), field.sum(axis=2), rtol=1e-5)
    doubled = mesh.apply(lambda k, v: 2 * v, kind="wavenumber", mode="complex")
    assert_allclose(doubled.compute(), 2 * field, atol=1e-5)
    mesh.compute().value[...] = 0
    mesh.save(str(tmp_path / "mesh"))
    assert_array_equal(BigFileMesh(str(tmp_path / "mesh"), "Field").compute(), field)


def test_defaults_come_from_the_catalog(caplog):
    cat = ArrayCatalog({"Position": POINTS}, BoxSize=130.0, Nmesh=12, redshift=0.5)
    mesh = DaubechiesMesh(cat)
    assert_array_equal(mesh.attrs["Nmesh"], [12] * 3)
    assert mesh.attrs["redshift"] == 0.5
    assert cat.attrs == {"BoxSize": 130.0, "Nmesh": 12, "redshift": 0.5}
    with caplog.at_level(logging.INFO):
        chosen = DaubechiesMesh(mocks.catalog(POINTS, BOX)).attrs["Nmesh"]
    assert f"using Nmesh={chosen.tolist()}" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wavelet": "db11"}, "wavelet must be one of"),
        ({"dtype": "f2"}, "dtype must be"),
        ({"Nmesh": 8.5}, "whole numbers"),
        ({"Nmesh": (8, 8)}, "Nmesh must be one positive number or three"),
        ({"BoxSize": -1}, "BoxSize must be"),
    ],
)
def test_refuses_bad_settings(arguments, message):
    with pytest.raises(ValueError, match=message):
        DaubechiesMesh(mocks.catalog(POINTS, BOX), **arguments)


def test_refuses_bad_filters_and_positions():
    mesh = DaubechiesMesh(mocks.catalog(POINTS, BOX), 8)
    with pytest.raises(ValueError, match="smaller filter"):
        mesh.filtered(TopHat(5000))
    with pytest.raises(TypeError, match="TopHat"):
        mesh.filtered(5)
    with pytest.raises(ValueError, match="shape"):
        mesh.readout([1, 2, 3])
    with pytest.raises(ValueError, match="NaN"):
        mesh.readout([[1, 2, numpy.nan]])
