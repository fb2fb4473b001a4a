import json
import os
import pickle
from pathlib import Path

import numpy
import pytest
from numpy.testing import assert_array_equal, assert_equal

from nbodykit_hermes import (
    Ensemble,
    FilteredCorrelation,
    Gaussian,
    GaussianShell,
    RadialWindow,
    Shell,
    TopHat,
    TriSphere3PCF,
)
from tests import mocks

SAVED = Path(__file__).parent / "saved"
MEASURE = {
    "xi": lambda cat: FilteredCorrelation(cat, Nmesh=32, edges=[10, 20, 30]),
    "xi-filtered": lambda cat: FilteredCorrelation(
        cat, Nmesh=32, window=GaussianShell([10, 20], 2), filter=(None, TopHat(8))
    ),
    "xi-wedges": lambda cat: FilteredCorrelation(
        cat, "2d", 32, Nmu=2, poles=[0, 2], edges=[10, 20, 30], jackknife=2
    ),
    "xi-projected": lambda cat: FilteredCorrelation(
        cat, "projected", 32, edges=[1, 5, 30], pimax=2, exact_below="auto"
    ),
    "xi-custom": lambda cat: FilteredCorrelation(
        cat, Nmesh=32, window=RadialWindow(20, lambda s, r: s < r)
    ),
    "q": lambda cat: TriSphere3PCF(cat, 10, 20, 3, filter=TopHat(8), spheres=2, Nmesh=32),
    "q-grid": lambda cat: TriSphere3PCF(
        cat, [4, 6], [4, 6], 2, filter=TopHat([4, 5]), method="direct", lmax=8, jackknife=2
    ),
    "q-montecarlo": lambda cat: TriSphere3PCF(
        cat, 10, 20, 3, filter=Gaussian(4), Nmesh=32, method="montecarlo", Nrot=2, lmax=2
    ),
}


def measure(name):
    return MEASURE[name](mocks.catalog(mocks.thomas(50, 10, 5, 100, seed=1), 100))


def assert_same(a, b):
    assert type(a) is type(b)
    assert_equal(a.attrs, b.attrs)
    assert a.filters == b.filters
    for name in a._tables:
        first, second = getattr(a, name), getattr(b, name)
        assert (first is None) == (second is None)
        if first is not None:
            assert (first.dims, first.data.dtype) == (second.dims, second.data.dtype)
            assert first.data.tobytes() == second.data.tobytes()
            assert_equal(*([t.edges, t.coords, dict(t.attrs)] for t in (first, second)))


@pytest.mark.parametrize("name", MEASURE)
def test_round_trips(name, tmp_path):
    result = measure(name)
    result.save(tmp_path / "result.json")
    assert_same(type(result).load(tmp_path / "result.json"), result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*-[xq]*.json")), ids=lambda path: path.stem)
def test_files_of_every_format_version_open_whole(path):
    raw = json.loads(path.read_text())
    result = (TriSphere3PCF if "-q" in path.stem else FilteredCorrelation).load(path)
    for name, value in raw["attrs"].items():
        is_array = isinstance(value, dict) and "__array__" in value
        assert_equal(result.attrs[name], value["__array__"] if is_array else value)
    for name, table in raw["tables"].items():
        for column, values in (table or {"columns": {}})["columns"].items():
            assert_array_equal(getattr(result, name)[column], values["__array__"])


def test_old_ensembles_open_whole():
    raw = json.loads((SAVED / "v1-ensemble.json").read_text())
    rows = [each["tables"]["corr"]["columns"]["corr"]["__array__"] for each in raw["results"]]
    ensemble = Ensemble.load(SAVED / "v1-ensemble.json")
    assert_array_equal(ensemble.samples(), rows)
    assert ensemble.predict(mocks.wiggly_power).shape == ensemble.mean.shape


def test_old_files_know_their_windows_and_filters():
    assert FilteredCorrelation.load(SAVED / "v1-xi.json").window == Shell([10, 20], [20, 30])
    assert FilteredCorrelation.load(SAVED / "v1-xi-filtered.json").filters == (None, TopHat(8))
    assert TriSphere3PCF.load(SAVED / "v1-q-montecarlo.json").filters == (Gaussian(4),) * 3
    assert TriSphere3PCF.load(SAVED / "v1-q-grid.json").pick(6, 4).filters[1] == TopHat(5)
    custom = FilteredCorrelation.load(SAVED / "v1-xi-custom.json").window
    assert custom.fourier(0.1)[0] == pytest.approx(TopHat(20).fourier(0.1), abs=1e-4)


def test_nan_and_the_users_attrs_survive(tmp_path):
    result = measure("xi")
    result.corr.data["corr"][0] = numpy.nan
    result.attrs["redshift"] = numpy.float32(0.5)
    result.save(str(tmp_path / "xi.json"))
    loaded = FilteredCorrelation.load(str(tmp_path / "xi.json"))
    assert numpy.isnan(loaded.corr["corr"][0]) and loaded.attrs["redshift"] == 0.5


def test_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    result, path = measure("xi"), tmp_path / "xi.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_saving_keeps_permissions_links_and_pipes(tmp_path):
    result = FilteredCorrelation.load(SAVED / "v1-xi.json")
    private, link, pipe = (tmp_path / name for name in ("private", "link", "pipe"))
    private.touch(0o600)
    link.symlink_to(private)
    result.save(link)
    assert link.is_symlink() and private.stat().st_mode & 0o777 == 0o600
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        result.save(pipe)
        assert pipe.is_fifo() and reader.read() == private.read_text()
    with pytest.raises(IsADirectoryError, match="name a file"):
        result.save(tmp_path)


def test_a_pickle_is_not_run(tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (tmp_path / "xi.json").write_bytes(pickle.dumps(Maker()))
    with pytest.raises(ValueError, match="not JSON"):
        FilteredCorrelation.load(tmp_path / "xi.json")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:300], "cut short"),
        (lambda text: "", "cut short"),
        (lambda text: "# x y z\n1 2 3\n", "not written by save"),
        (lambda text: text.replace('"f8"', '"O"'), "no array is saved"),
        (lambda text: text.replace('"f8"', '"(99999999,)f8"'), "no array is saved"),
        (lambda text: '{"corr": 1}', "not saved by"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
        (lambda text: text.replace("FilteredCorrelation", "TriSphere3PCF"), "TriSphere3PCF.load"),
        (lambda text: text.replace('"columns"', '"rows"'), "damaged"),
        (lambda text: text.replace('"Shell"', '"Cube"'), "damaged"),
    ],
)
def test_refuses_other_files(damage, message, tmp_path):
    (tmp_path / "xi.json").write_text(damage((SAVED / "v1-xi.json").read_text()))
    with pytest.raises(ValueError, match=message):
        FilteredCorrelation.load(tmp_path / "xi.json")
