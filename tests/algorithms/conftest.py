import numpy
import pytest

from nbodykit_hermes.algorithms import _trisphere


@pytest.fixture
def unchecked(monkeypatch):
    """Skip the estimate of the mesh's error in zeta, which costs more than a small measurement."""
    unknown = _trisphere.MeshError(*[numpy.full((), numpy.nan)] * 3)
    monkeypatch.setattr(_trisphere, "mesh_error", lambda *_: unknown)
