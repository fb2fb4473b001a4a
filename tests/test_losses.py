"""A full disk, Ctrl-C and a bad cache of kernels lose nothing."""

import importlib
import json
import resource
import signal
import sys
import threading
from types import SimpleNamespace

import bigfile
import numba
import numpy
import pytest
from nbodykit.cosmology import Planck15
from nbodykit.source.mesh import BigFileMesh
from numpy.testing import assert_array_equal

from nbodykit_hermes import DaubechiesMesh, FilteredCorrelation, dropin
from nbodykit_hermes.catalog import _decomposition
from nbodykit_hermes.harmonics import _mesh
from nbodykit_hermes.kernels import _cache
from tests import classes, mocks
from tests.classes import BOX, EDGES, POINTS, catalog

pytestmark = pytest.mark.filterwarnings("ignore::nbodykit_hermes.ResolutionWarning")

RESULTS = {
    "FilteredCorrelation": lambda: FilteredCorrelation(catalog(), Nmesh=16),
    "FFTCorr": lambda: dropin.FFTCorr(catalog(), "1d", 16),
    "SimulationBox2PCF": lambda: dropin.SimulationBox2PCF("1d", catalog(), EDGES),
    "SimulationBox3PCF": lambda: dropin.SimulationBox3PCF(catalog(), [0], EDGES),
}


def with_room_for(size, action):
    """Do something while no file can grow beyond this size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        return action()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", RESULTS)
def test_files(name, tmp_path):
    result, path = RESULTS[name](), tmp_path / "result.json"
    table = "poles" if name.endswith("3PCF") else "corr"
    column = getattr(result, table).variables[0]
    getattr(result, table).data[column][0] = numpy.nan
    result.save(path)
    with pytest.raises(OSError, match="older file is unchanged"):
        with_room_for(100, lambda: result.save(path))
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(
        getattr(type(result).load(path), table)[column], getattr(result, table)[column]
    )

    for text, message in (
        (path.read_text()[:200], "cut short"),
        ('{"attrs": {}}', "that saved it"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            type(result).load(path)


def test_a_mesh_replaces_its_file_only_when_written(tmp_path):
    old, new = (DaubechiesMesh(catalog(), Nmesh) for Nmesh in (8, 16))
    old.save(tmp_path)
    with pytest.raises(bigfile.Error):
        with_room_for(5000, lambda: new.save(tmp_path))
    for expected in (old, new):
        assert_array_equal(BigFileMesh(str(tmp_path), "Field").compute(), expected.compute())
        assert [each.name for each in tmp_path.iterdir()] == ["Field"]
        new.save(tmp_path)


def test_a_saved_cosmology_may_name_no_command(tmp_path):
    sky = (classes.on_sky(each) for each in (POINTS, mocks.poisson(300, BOX, 3)))
    dropin.SurveyData2PCF("1d", *sky, EDGES, Planck15).save(path := tmp_path / "xi.json")
    assert dropin.SurveyData2PCF.load(path).attrs["cosmo"].h == Planck15.h
    state = json.loads(path.read_text())
    state["attrs"]["cosmo"]["__cosmo__"]["command"] = "true"
    path.write_text(json.dumps(state))
    with pytest.raises(ValueError, match="names a command"):
        dropin.SurveyData2PCF.load(path)


def test_ctrl_c_ends_the_threads_work(monkeypatch):
    """Each of two threads has 2000 draws before it, of which it may finish only a few."""
    draws, original = [], _mesh.MeshHarmonics.expand
    first, others = threading.Lock(), set(threading.enumerate())

    def interrupting(*arguments):
        draws.append(None)
        if len(draws) > 50 and first.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(_decomposition, "thread_count", lambda comm: 2)
    monkeypatch.setattr(_mesh.MeshHarmonics, "expand", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            classes.zeta(catalog(), sampling=2000)
    finally:
        signal.signal(signal.SIGINT, before)
    for thread in set(threading.enumerate()) - others:  # one that was just being started
        if not thread.daemon:
            thread.join(60)
            assert not thread.is_alive()
    assert len(draws) < 1000


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a small kernel anew, as another process would. It adds the STEP of another module."""
    (tmp_path / "small").mkdir()
    (tmp_path / "small" / "step.py").write_text("STEP = 1\n")
    (tmp_path / "small" / "add.py").write_text(
        "from nbodykit_hermes.kernels._compile import kernel\n"
        "from .step import STEP\n\n@kernel\ndef add(x):\n    return x + STEP\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load():
        _cache._sources.cache_clear()
        for name in ("small", "small.step", "small.add"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        return importlib.import_module("small.add").add

    return load


def test_kernels_are_cached_until_what_they_import_changes(fresh, tmp_path):
    assert fresh()(1) == 2
    again = fresh()
    assert again(1) == 2 and again.stats.cache_hits and not again.stats.cache_misses
    (tmp_path / "small" / "step.py").write_text("STEP = 10\n")
    assert fresh()(1) == 11


def test_swapped_damaged_and_unwritable_caches(fresh, tmp_path):
    add = fresh()
    add(1), add(0.5)
    a, b = (tmp_path / "cache").glob("*/*")
    a.write_bytes(b.read_bytes())  # as when two processes give two signatures one name
    b.write_bytes(b.read_bytes()[:100])
    add = fresh()
    assert with_room_for(100, lambda: (add(1), add(0.5))) == (2, 1.5)
    assert not add.stats.cache_hits and len(list(a.parent.iterdir())) == 2


@pytest.mark.parametrize("change", ["renamed", "other methods"])
def test_a_numba_whose_private_cache_differs(change, fresh, tmp_path, monkeypatch):
    original = numba.core.caching.Cache.__init__

    def changed(self, function):
        original(self, function)
        del self._cache_file
        if change == "other methods":
            self._cache_file = SimpleNamespace(load=lambda: 0, save=lambda: 0, flush=lambda: 0)

    monkeypatch.setattr(numba.core.caching.Cache, "__init__", changed)
    add = fresh()
    assert (add(1), add(0.5)) == (2, 1.5) and not list((tmp_path / "cache").glob("*/*"))


def test_a_read_only_install(fresh, tmp_path, monkeypatch):
    """Files stand where the folders would be made, since permissions do not hold for root."""
    for name in ("cache", "small/__pycache__"):
        (tmp_path / name).touch()
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "cache"))
    add = fresh()
    assert add(1) == 2 and add.stats.cache_path is None
